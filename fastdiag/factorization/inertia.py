"""Where a Hermitian matrix has no eigenvalue, proven by the signs of pivots at two shifts.

Factors L S L^H of A - shift I are exact for a Hermitian matrix near it. By Sylvester's law the
signs S count its eigenvalues below the shift, and by Weyl's those of A are near them.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fastdiag.approximation import ritz
from fastdiag.factorization import pivoting
from fastdiag.factorization.errors import Errors
from fastdiag.factorization.system import System
from fastdiag.factorization.tree import Tree
from fastdiag.factorization.triangles import Breakdown, Scaled, Triangles
from fastdiag.matrix.base import Matrix

_NUDGE = 2.0**-17 * np.pi  # of the norm; it takes a shift off zeros on the diagonal
_SHARES = 0.9, 0.4, 0.05, 1e-3  # of the way to the nearest Ritz value, where a proof is tried


class Count(NamedTuple):
    """A matrix within `doubt` of A has so many eigenvalues `below` the shift."""

    shift: float
    below: int
    doubt: float
    triangles: Triangles

    def nearest(self, steps: int) -> np.ndarray:
        """Ritz values from Lanczos on the inverse, which finds those near the shift first."""
        scaled = self.triangles.scaled

        def solve(vector: np.ndarray) -> np.ndarray:
            return self.triangles.solve(vector[:, None], scaled.left, scaled.right)[:, 0]

        start = np.random.default_rng(0).standard_normal(len(scaled.left)) + 1
        terms = ritz.lanczos(solve, start.astype(self.triangles.dtype))
        alphas, betas = np.array([term[1:] for term in itertools.islice(terms, steps)]).T
        if not np.isfinite(alphas + betas).all():
            return np.array([self.shift])
        return self.shift + 1 / scipy.linalg.eigh(_tridiagonal(alphas, betas), eigvals_only=True)


def _tridiagonal(alphas: np.ndarray, betas: np.ndarray) -> np.ndarray:
    return np.diag(alphas) + np.diag(betas[:-1], -1)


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
    tree: Tree
    max_memory: float

    def at(self, shift: float, keep: bool = False, definite: bool = False) -> Count | None:
        """None if a pivot is 0, or with `definite` if the shift lies within the spectrum."""
        system = System(self.matrix, shift)
        ways = [Scaled(system.csr, system.transposed, *system.unit_scales(), 1, True)]
        if not definite:
            ones = np.ones(system.n)
            ways.append(Scaled(system.csr, system.transposed, ones, ones, 2, False, True))
        for scaled in ways[not system.sign :]:
            try:
                triangles = pivoting.triangles(self.tree, scaled, keep, self.max_memory)
            except Breakdown:
                continue
            below = np.count_nonzero(triangles.record.pivots.real * scaled.left[0] < 0)
            doubt = Errors(system, triangles, None).distance()
            return Count(shift, int(below), doubt, triangles) if np.isfinite(doubt) else None
        return None

    def gap(self, point: float, size: float) -> Gap:
        """Most of the gap around a point, for a matrix of about this norm. Raises `NoGap`."""
        first = self.at(point, keep=True)
        if first is None or first.doubt > _NUDGE**2 * size:
            nudged = self.at(point + _NUDGE * size, keep=True)
            first = nudged if first is None or nudged and nudged.doubt < first.doubt / 8 else first
        if first is None:
            raise NoGap(point, point)
        below, definite, shift = first.below, first.triangles.scaled.definite, first.shift
        values, first = first.nearest(6 if definite else 16), None
        ends = [
            values[values <= point].max(initial=-np.inf) if below else -np.inf,
            values[values > point].min(initial=np.inf) if below < self.matrix.n else np.inf,
        ]
        if shift != point:  # an eigenvalue may lie between the two
            below = -1
        found = []
        for side, end, none in (-1, ends[0], 0), (1, ends[1], self.matrix.n):
            if below == none:
                found.append(side * np.inf)
                continue
            for share in _SHARES:
                trial = self.at(point + side * share * min(abs(end - point), size), False, definite)
                if trial and trial.doubt < abs(trial.shift - point) and below in (-1, trial.below):
                    found.append(trial.shift - side * trial.doubt)
                    below = trial.below
                    break
            else:
                raise NoGap(*ends)
        return Gap(found[0], found[1], below)
