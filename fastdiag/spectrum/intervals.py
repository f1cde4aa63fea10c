"""The one source of intervals for the spectrum of a Hermitian matrix.

An outer interval is proven by the caller's promise, by the symbol of a Toeplitz matrix or by
Gershgorin's theorem. Or it is estimated by Lanczos. Each is an `Enclosure` that says which.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastdiag.core import EPS, Staged, Unsuitable
from fastdiag.core.errors import broken_promise
from fastdiag.matrix.base import Matrix
from fastdiag.runtime import PLANNING_RETURN
from fastdiag.scalar.function import Function, values_at
from fastdiag.spectrum import gershgorin, ritz, symbol
from fastdiag.spectrum.enclosure import Enclosure
from fastdiag.spectrum.rows import rayleigh_range, sample_rows

_STEEP = 30  # tuned: f at Gershgorin's ends over f at the mean row's, where scaling pays at once
_MOST_UNSTORED = 1e10  # operations; a Toeplitz matrix may be far too large for Lanczos
# These three are tuned on lattices and meshes with a small nugget.
_ILL_CONDITIONED = 400  # a condition number from which on `least_work` is worth a pass over A
_MOST_GUESSED_DEGREE = 100  # quadrature may need no more, whatever the condition number
_KERNEL_GAIN = 4  # the cost of scipy's product over that of a step in our kernels
_POWER_STEPS = 8  # that the scaled bound takes as a rule


class Intervals(NamedTuple):
    """The intervals of one matrix for some functions.

    Attributes
    ----------
    promise
        The caller's `spectrum`.
    vectors
        The fewest vectors that a method must multiply by A, once it has an interval.
    """

    matrix: Matrix
    functions: Sequence[Function]
    promise: tuple[float, float] | None = None
    max_work: float = np.inf
    vectors: float = 1

    def least_work(self) -> float:
        """A cautious guess at the work of any polynomial, from eigenvalues near a pole of f.

        The degree grows like the root of the condition number, which Rayleigh quotients bound from
        below. Where this is far above the work of a factorisation, no series need be fitted.
        """
        matrix, function = self.matrix, self.functions[0]
        poles = [x for x in function.real_singular_points() if not np.isfinite(function.at(x))]
        if not (poles and matrix.stored and matrix.hermitian):
            return 0.0
        low, high = matrix.surrogate.survey.gershgorin
        if _ILL_CONDITIONED * max(low - poles[0], poles[0] - high) > high - low:
            return 0.0
        near, far = np.sort(np.abs(np.subtract(matrix.derived(rayleigh_range), poles[0])))
        degree = min(np.sqrt(far / max(near, 1e-300)) / 2, _MOST_GUESSED_DEGREE)
        return self.vectors / _KERNEL_GAIN * matrix.product_work * degree

    def proven(self, tight: bool = False) -> Staged[Enclosure | None]:
        """The cheapest proven interval that is of use, or the `tight` one. An operator has none."""
        matrix = self.matrix
        if self.promise is not None:
            return self._promised(*self.promise)
        if not matrix.has_entries:
            return None
        stored = matrix.surrogate
        low, high = gershgorin.interval(stored)
        if ends := matrix.derived(symbol.ends):
            low, high = max(low, ends[0]), min(high, ends[1])
        elif self._is_worth_scaling(tight):
            yield PLANNING_RETURN * _POWER_STEPS * stored.product_work
            low, high = stored.derived(gershgorin.scaled_interval)
        if -4 * gershgorin.slack(stored) <= low < 0 and any(f.cut for f in self.functions):
            low = 0.0  # semidefinite as far as rounding can tell
        return self._enclosure(low, high, proven=True)

    def estimated(self) -> Staged[Enclosure]:
        """An interval from Lanczos. Raises `Unsuitable` if it cannot avoid a singularity."""
        matrix, worth = self.matrix, max(self.vectors / 4, PLANNING_RETURN)
        unstored = matrix.has_entries and not matrix.stored
        max_work = min(self.max_work, _MOST_UNSTORED) if unstored else self.max_work
        ends = yield from ritz.estimated_ends(matrix, self.functions, max_work, worth)
        return self._enclosure(*ends, proven=False)

    def tightest(self) -> Staged[Enclosure]:
        """The tightest proven interval, or for an operator an estimated one."""
        try:
            return (yield from self.proven(tight=True)) or (yield from self.estimated())
        except Unsuitable as refusal:
            raise ValueError(f"{refusal}; pass spectrum=(low, high)") from None

    def _is_worth_scaling(self, tight: bool) -> bool:
        """Whether diagonal scaling may tighten Gershgorin's interval by enough."""
        stored = self.matrix.surrogate
        (low, high), (mean_low, mean_high) = stored.survey.gershgorin, stored.survey.mean_row
        excess = max(high - mean_high, mean_low - low)  # no scaling gets inside the mean row
        if excess < 1e-5 * (high - low) or 24.0 * stored.n > stored.memory.left:
            return False
        irregular = len(stored.offsets) > 4 * stored.nnz / stored.n
        if tight or irregular and excess > 0.1 * (high - low):
            return True
        named = [f for f in self.functions[:: len(self.functions) // 8 + 1] if f.named]
        sizes = np.abs(values_at(named, [low, high, mean_low, mean_high])).reshape(-1, 2, 2)
        return bool((sizes[:, 0].max(axis=1) > _STEEP * sizes[:, 1].max(axis=1)).any())

    def _promised(self, low: float, high: float) -> Enclosure:
        """The caller's interval, unless the sampled rows prove it wrong."""
        matrix, rows = self.matrix, self.matrix.derived(sample_rows)
        pad = max((8 * EPS + matrix.precision) * max(abs(low), abs(high)) + matrix.defect, 1e-290)
        mean, room = rows.mean.real, 1e-9 * (high - low) + 8 * pad
        # A distribution on [low, high] has a variance of at most (high - mean) (mean - low).
        above, below = np.maximum([high + room - mean, mean - low + room], 0)
        if (rows.deviation >= np.sqrt(above) * np.sqrt(below)).any():
            raise ValueError(broken_promise(self.promise))
        return self._enclosure(low if 0 <= low <= pad else low - pad, high + pad, proven=True)

    def _enclosure(self, low: float, high: float, proven: bool) -> Enclosure:
        center = low / 2 + high / 2
        if not self.matrix.has_entries:  # its products are rounded before the shift
            return Enclosure.interval(low, high, proven, max(abs(low), abs(high)))
        survey = self.matrix.surrogate.survey
        radius, (bottom, top) = high / 4 - low / 4, survey.gershgorin
        if survey.main is not None and low and abs(center - survey.main) <= 1e-9 * (high - low):
            # Centred exactly, B has no main diagonal, and half of F_k(B) may vanish by parity.
            center = survey.main.real
            radius = max(high - center, center - low) / 2
        return Enclosure(center, radius, 1.0, proven, max(top - center, center - bottom))
