"""Where a Hermitian matrix has no eigenvalue, proven by the signs of pivots at two shifts.

Factors L S L^H of A - shift I are exact for a Hermitian matrix near it. By Sylvester's law the
signs S count its eigenvalues below the shift, and by Weyl's those of A are near them.
"""

from typing import NamedTuple

import numpy as np

from fastdiag.core import fixed_generator
from fastdiag.factorization import pivoting
from fastdiag.factorization.errors import Errors
from fastdiag.factorization.numeric import Breakdown, NumericFactors, Scaled
from fastdiag.factorization.symbolic import AssemblyTree
from fastdiag.factorization.system import System
from fastdiag.krylov import Lanczos
from fastdiag.matrix.base import Matrix

_NUDGE = 2.0**-17 * np.pi  # of the norm; it takes a shift off zeros on the diagonal
_SHARES = np.array([0.8, 0.3, 0.03, 1e-3])  # of the way to a Ritz value, where a proof is tried


class Count(NamedTuple):
    """A matrix within `doubt` of A has so many eigenvalues `below` the shift."""

    shift: float
    below: int
    doubt: float
    numeric: NumericFactors

    def nearest(self, steps: int) -> np.ndarray:
        """Ritz values from Lanczos on the inverse, which finds those near the shift first."""
        scaled = self.numeric.scaled

        def solve(vector: np.ndarray) -> np.ndarray:
            return self.numeric.solve(vector[:, None], scaled.left, scaled.right)[:, 0]

        start = fixed_generator().standard_normal(len(scaled.left)) + 1
        lanczos = Lanczos(solve, start.astype(self.numeric.dtype))
        lanczos.extend(steps)
        if not np.isfinite(lanczos.alphas + lanczos.betas).all():
            return np.array([self.shift])
        inverses = lanczos.eigenpairs(steps)[0]
        return self.shift + 1 / inverses[np.abs(inverses) > 1e-12 * np.abs(inverses).max()]


class Gap(NamedTuple):
    """No eigenvalue lies between `low` and `high`, and so many lie `below`."""

    low: float
    high: float
    below: int


class NoGap(Exception):
    """The Ritz values next to a point, between which no gap could be proven."""

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high


class Counter(NamedTuple):
    """Factorises one matrix at the shifts that a search asks for."""

    matrix: Matrix
    tree: AssemblyTree

    def at(self, shift: float, keep: bool = False, definite: bool = False) -> Count | None:
        """None if a pivot is 0, or with `definite` if the shift lies within the spectrum."""
        system = System(self.matrix, shift)
        ways = [Scaled(system.csr, system.transposed, *system.unit_scales(), 1, True)]
        if not definite:
            ones = np.ones(system.n)
            ways.append(Scaled(system.csr, system.transposed, ones, ones, 2, False, True))
        for scaled in ways[not system.sign :]:
            try:
                numeric = pivoting.factorise(system, self.tree, scaled, keep)
            except Breakdown:
                continue
            below = np.count_nonzero(numeric.record.pivots.real * scaled.left[0] < 0)
            doubt = Errors(system, numeric, None).distance()
            return Count(shift, int(below), doubt, numeric) if np.isfinite(doubt) else None
        return None

    def gap(self, point: float, size: float) -> Gap:
        """Most of the gap around a point, for a matrix of about this norm. Raises `NoGap`."""
        first = self.at(point, keep=True)
        if first is None or first.doubt > _NUDGE**2 * size:
            nudged = self.at(point + _NUDGE * size, keep=True)
            first = nudged if first is None or nudged and nudged.doubt < first.doubt / 8 else first
        if first is None:
            raise NoGap(point, point)
        n, definite = self.matrix.n, first.numeric.scaled.definite
        values = first.nearest(6 if definite else 16)
        low = values[values <= point].max(initial=-np.inf)
        high = values[values > point].min(initial=np.inf)
        # After a nudge, the first proof must tell how many eigenvalues lie below the point.
        below, least = (first.below, first.doubt) if first.shift == point else (-1, 0.0)
        del first
        ends = []
        for side, room, none_beyond in (-1, point - low, 0), (1, high - point, n):
            if below == none_beyond:
                ends.append(side * np.inf)
                continue
            for step in filter(lambda step: step > least, min(room, size) * _SHARES):
                trial = self.at(point + side * step, definite=definite and below >= 0)
                if trial and trial.doubt < step and below in (-1, trial.below):
                    ends.append(trial.shift - side * trial.doubt)
                    below = trial.below
                    break
            else:
                raise NoGap(low, high)
        return Gap(ends[0], ends[1], below)
