"""Prove that an interval holds no eigenvalue of a Hermitian A, from the inertia at two shifts.

The computed factors L S L^H of A - s I, with S a diagonal of signs, are exact for A + E - s I,
where E is Hermitian and ||E||_2 <= e. By Sylvester's law of inertia, the number k of negative signs
is the number of eigenvalues of A + E below s. By Weyl's inequality the eigenvalues of A, in rising
order, then satisfy

    lambda_k < s + e,    lambda_(k+1) > s - e.

So if shifts s1 < s2 give the same k, no eigenvalue lies in [s1 + e1, s2 - e2]. Shift-and-invert
Lanczos suggests the shifts, and the proof does not rest on it.

The bound e is proven, and not estimated. It is the worst case of rounding in Gaussian elimination,
|E| <= m u |L| |L^H| in a row of L with m terms, for the unit roundoff u (Higham, Accuracy and
Stability of Numerical Algorithms). `RoundingErrors.backward_error` takes its largest row sum from
the computed L, undoes any scaling, and adds the norm of any skew part that was removed from A on
input. So a bad pivot makes e large, and does not make the proof wrong.
"""

from typing import NamedTuple

import numpy as np

from fastdiag.core import fixed_generator
from fastdiag.factorization import pivoting
from fastdiag.factorization.errors import RoundingErrors
from fastdiag.factorization.numeric import Breakdown, NumericFactors, Scaled
from fastdiag.factorization.symbolic import AssemblyTree
from fastdiag.factorization.system import System
from fastdiag.krylov import Lanczos
from fastdiag.matrix.base import Matrix

_NUDGE = 2.0**-17 * np.pi  # tuned: times ||A||, a move of the shift that avoids zero pivots
_FRACTIONS = np.array([0.8, 0.3, 0.03, 1e-3])  # tuned: trial shifts, on the way to a Ritz value


class Inertia(NamedTuple):
    """A matrix within `backward_error` of A, in the 2-norm, has `below` eigenvalues under `shift`.

    `numeric` holds the factors of A - shift I that show it.
    """

    shift: float
    below: int
    backward_error: float
    numeric: NumericFactors

    def ritz_values(self, steps: int) -> np.ndarray:
        """Ritz values of A by shift-and-invert Lanczos, which finds those near the shift first."""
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
    """An interval from `low` to `high` with no eigenvalue inside, and the number `below` it."""

    low: float
    high: float
    below: int


class NoGap(Exception):
    """No gap could be proven around a point. `low` and `high` are the Ritz values next to it."""

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high


class InertiaCounter(NamedTuple):
    """Counts the eigenvalues of a Hermitian matrix below any shift, on one assembly tree."""

    matrix: Matrix
    tree: AssemblyTree

    def at(self, shift: float, keep: bool = False, definite: bool = False) -> Inertia | None:
        """The inertia at a shift, by Cholesky or else by L S L^H without pivoting.

        Returns None if a pivot is 0 or the backward error overflows. `definite` allows only
        Cholesky, and so also gives None for a shift within the spectrum. `keep` retains the factors
        for solves.
        """
        system, forms = System(self.matrix, shift), []
        # `sign` is 1 or -1 if the whole diagonal of A - shift I has that sign. Only then can it
        # be definite, and Cholesky is tried on sign * (A - shift I). Otherwise `sign` is 0.
        if system.sign:
            # Scales that bring the diagonal near 1; then sides=1 (only L is stored), definite=True.
            forms.append(Scaled(system.csr, system.transposed, *system.unit_scales(), 1, True))
        if not definite:
            ones = np.ones(system.n)
            # No scaling; then sides=2 (L and U are stored), definite=False, signed=True (L S L^H).
            forms.append(Scaled(system.csr, system.transposed, ones, ones, 2, False, True))
        for scaled in forms:
            try:
                numeric = pivoting.factorise(system, self.tree, scaled, keep)
            except Breakdown:
                continue
            # Negative row scales mean that Cholesky has factorised the negative of the system.
            below = np.count_nonzero(numeric.summary.pivots.real * scaled.left[0] < 0)
            error = RoundingErrors(system, numeric, None).backward_error()
            return Inertia(shift, int(below), error, numeric) if np.isfinite(error) else None
        return None

    def gap(self, point: float, norm: float) -> Gap:
        """Most of the gap around a point, for a matrix of about this `norm`. Raises `NoGap`.

        A factorisation at the point gives Ritz values on both sides. Each end of the gap is the
        first trial shift towards them that has the same count, moved back by its backward error.
        """
        first = self.at(point, keep=True)
        # After a zero or tiny pivot, try a nearby shift, and take it if its error is far smaller.
        if first is None or first.backward_error > _NUDGE**2 * norm:
            nudged = self.at(point + _NUDGE * norm, keep=True)
            if first is None or nudged and nudged.backward_error < first.backward_error / 8:
                first = nudged
        if first is None:
            raise NoGap(point, point)
        n, definite = self.matrix.n, first.numeric.scaled.definite
        ritz = first.ritz_values(6 if definite else 16)
        low = ritz[ritz <= point].max(initial=-np.inf)
        high = ritz[ritz > point].min(initial=np.inf)
        # After a nudge, the first proof must tell the count below the point: -1 is "unknown".
        below, min_step = (first.below, first.backward_error) if first.shift == point else (-1, 0.0)
        del first
        ends = []
        for side, distance, extreme_count in (-1, point - low, 0), (1, high - point, n):
            if below == extreme_count:  # no eigenvalue lies on this side
                ends.append(side * np.inf)
                continue
            for step in filter(lambda step: step > min_step, min(distance, norm) * _FRACTIONS):
                trial = self.at(point + side * step, definite=definite and below >= 0)
                if trial and trial.backward_error < step and below in (-1, trial.below):
                    ends.append(trial.shift - side * trial.backward_error)
                    below = trial.below
                    break
            else:
                raise NoGap(low, high)
        return Gap(ends[0], ends[1], below)
