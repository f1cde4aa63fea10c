"""Choose the enclosure: the cheapest proven one that serves, and an estimated one if none does."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastdiag.approximation import bounds, ritz
from fastdiag.approximation.enclosure import Enclosure
from fastdiag.approximation.polynomial import Approximation
from fastdiag.approximation.rounding import Rounding
from fastdiag.approximation.sampling import Rows
from fastdiag.approximation.series import Series, expand, first_grid
from fastdiag.core.errors import Unsuitable, broken_promise
from fastdiag.core.limits import EPS
from fastdiag.matrix.base import Matrix
from fastdiag.runtime.prices import price
from fastdiag.scalar.function import Function

_MOST_UNSTORED = 1e10  # operations; a Toeplitz may be far too large for Lanczos
_SHORT_SERIES = 200  # terms; above it, a tighter proven interval is worth its price
_LONG_SERIES = 2500  # terms; above it, a tighter interval is worth the loss of its proof
_STEEP = 30  # f at Gershgorin's ends over f at those of the mean row, where scaling pays at once
_CANCELLING = range(24, 2**14)  # lengths of a series whose true growth is worth its quadratic cost
_CHEAP = range(64, 512)
_ALWAYS_WORTH = 4e9  # operations
_MOST_SAMPLES = 2**18
_FEW = 8  # functions, that may be fitted more than once


class Demand(NamedTuple):
    """What the polynomials are for.

    Attributes
    ----------
    accuracy
        Gives the wanted error of each entry.
    paired
        Whether a method may take inner products of the recurrence's vectors.
    effort
        The work that a sharper bound on the rounding is worth.
    """

    matrix: Matrix
    functions: Sequence[Function]
    accuracy: Callable[[Enclosure], np.ndarray]
    paired: bool = False
    effort: float = np.inf

    def require_worthwhile(self) -> None:
        """Hundreds of long series may cost more than all of another method."""
        if len(self.functions) > _FEW and self.matrix.has_entries:
            width = np.ptp(self.matrix.surrogate.survey.gershgorin)
            samples = sum(min(first_grid(f, width), _MOST_SAMPLES) for f in self.functions)
            if price(scalar=100 * samples, calls=500 * len(self.functions)) > self.effort:
                raise Unsuitable("the series of these functions cost more than the best offer")

    def on(self, enclosure: Enclosure) -> Approximation:
        return self.sharpened(self.roughly_on(enclosure))

    def roughly_on(self, enclosure: Enclosure) -> Approximation:
        series = [expand(f, enclosure) for f in self.functions]
        return with_rounding(self.matrix, enclosure, series, self.paired)

    def sharpened(self, rough: Approximation) -> Approximation:
        """With the true growth of its rounding errors, where that can matter."""
        if rough.last_degree not in _CANCELLING or all(f.monotone for f in self.functions):
            return rough
        counted = [one for one in rough.series if self.paired or np.isinf(one.growth)]
        squares = sum(len(one.coefficients) ** 2 for one in counted) or rough.last_degree**2
        if price(scalar=25.0 * squares) > max(self.effort, _ALWAYS_WORTH):
            return rough
        few = len(self.functions) <= _FEW
        cheap = few and rough.last_degree in _CHEAP
        if cheap or _miss(rough, self.accuracy(rough.enclosure) / (8 if few else 1)):
            return with_rounding(self.matrix, rough.enclosure, rough.series, self.paired, True)
        return rough


def with_rounding(
    matrix: Matrix,
    enclosure: Enclosure,
    series: Sequence[Series],
    paired: bool = True,
    cancelling: bool = False,
) -> Approximation:
    degree = max(len(one.coefficients) for one in series) - 1
    return Approximation(series, Rounding.of(matrix, enclosure, degree, paired), cancelling)


def fit(demand: Demand, max_work: float, doubt: float = 1) -> Approximation:
    """A tighter interval is sought if rounding exceeds the wanted error by the factor `doubt`."""
    if demand.matrix.hermitian:
        return _fit_hermitian(demand, max_work, doubt)
    fits, failures = [], []
    for enclosure in bounds.planar_enclosures(demand.matrix.surrogate):
        try:
            fits.append(demand.roughly_on(enclosure))
        except Unsuitable as failure:
            failures.append(failure)
    if not fits:
        raise failures[0]
    wanted = demand.accuracy(fits[0].enclosure)
    return demand.sharpened(min(fits, key=lambda one: (_miss(one, wanted), one.degree_for(wanted))))


def promised_interval(matrix: Matrix, spectrum: tuple[float, float], rows: Rows) -> Enclosure:
    """The caller's interval, unless the sampled rows prove it wrong."""
    low, high = spectrum
    size = max(abs(low), abs(high))
    pad = max((8 * EPS + matrix.precision) * size + matrix.defect, 1e-290)
    mean, room = rows.mean.real, 1e-9 * (high - low) + 8 * pad
    # A distribution on [low, high] has a variance of at most (high - mean) (mean - low).
    widest = np.sqrt(np.maximum(high + room - mean, 0)) * np.sqrt(np.maximum(mean - low + room, 0))
    if (rows.deviation >= widest).any():
        raise ValueError(broken_promise(spectrum))
    bottom = low - pad if not 0 <= low <= pad else low
    return _interval(matrix, bottom, high + pad, proven=True)


def _miss(approximation: Approximation, wanted: np.ndarray) -> float:
    """0 if the accuracy is within reach, and else the least error."""
    floor = approximation.floor
    return float(np.where(floor <= wanted, 0, floor).max())


def _fit_hermitian(demand: Demand, max_work: float, doubt: float) -> Approximation:
    matrix, best, failure = demand.matrix, None, None
    intervals = proven_intervals(matrix, demand.functions)
    waves = [function.frequency for function in demand.functions]
    if len(waves) > _FEW and all(waves) and matrix.has_entries:  # only the width counts for these
        first = next(intervals)
        short = 2 * first.radius * max(waves) <= _SHORT_SERIES
        return demand.on(first if short else next(intervals, first))
    for enclosure in intervals:
        try:
            best = demand.on(enclosure)
        except Unsuitable as error:
            failure = error
            continue
        serves = not _miss(best, doubt * demand.accuracy(enclosure))
        if serves and best.last_degree <= _SHORT_SERIES:
            return best
    if best is not None and serves and best.last_degree <= _LONG_SERIES:
        return best
    if matrix.has_entries and not matrix.stored:
        max_work = min(max_work, _MOST_UNSTORED)
    try:
        if failure and not ritz.is_affordable(matrix, max_work):
            raise Unsuitable(
                f"{failure}, and a closer enclosure would cost too much; if you know one, pass "
                "spectrum=(low, high)"
            )
        low, high = ritz.estimated_interval(matrix, demand.functions, max_work)
        estimated = demand.on(_interval(matrix, low, high, proven=False))
    except ValueError:
        if best is None:
            raise
        return best
    if best is None or _gives_way(best, estimated, demand.accuracy(estimated.enclosure)):
        return estimated
    return best


def _gives_way(proven: Approximation, estimated: Approximation, wanted: np.ndarray) -> bool:
    """Whether to give up the proof. A looser tolerance must never take a higher degree.

    So where a tight tolerance would give it up, a loose one keeps it only at a lower degree.
    """
    limit = np.where(proven.floor > 100 * estimated.floor.max(), proven.floor, 0)
    if proven.last_degree > max(_LONG_SERIES, 3 * estimated.last_degree):
        limit = np.maximum(limit, proven.error(_LONG_SERIES // 3))
    return bool(limit.any()) and (
        bool((wanted < limit).any()) or proven.degree_for(wanted) > estimated.degree_for(limit)
    )


def proven_intervals(matrix: Matrix, functions: Sequence[Function]) -> Iterator[Enclosure]:
    """Ever tighter and ever dearer. Which comes first does not depend on the tolerance."""
    if not matrix.has_entries:
        return
    stored = matrix.surrogate
    (low, high), (mean_low, mean_high) = stored.survey.gershgorin, stored.survey.mean_row
    excess = max(high - mean_high, mean_low - low)
    irregular = len(stored.offsets) > 4 * stored.nnz / stored.n
    sizes = [np.abs(f([low, high, mean_low, mean_high])) for f in functions if f.named]
    steep = any(size[:2].max() > _STEEP * size[2:].max() for size in sizes)
    bounds_to_try = [bounds.gershgorin, bounds.scaled_gershgorin]
    if excess < 1e-5 * (high - low):  # nearly all rows are alike, so no scaling will gain
        del bounds_to_try[1]
    elif steep or irregular and excess > 0.1 * (high - low):
        del bounds_to_try[0]
    for bound in bounds_to_try:
        low, high = stored.shared(bound)
        if -4 * bounds.slack(stored) <= low < 0 and any(function.cut for function in functions):
            low = 0.0  # semidefinite as far as rounding can tell
        yield _interval(matrix, low, high, proven=True)


def _interval(matrix: Matrix, low: float, high: float, proven: bool) -> Enclosure:
    center = low / 2 + high / 2
    if not matrix.has_entries:  # its products are rounded before the shift
        return Enclosure.interval(low, high, proven, max(abs(low), abs(high)))
    survey = matrix.surrogate.survey
    bottom, top = survey.gershgorin
    if survey.main is not None and low != 0 and abs(center - survey.main) <= 1e-9 * (high - low):
        # Centred exactly, B has no main diagonal, and half of F_k(B) may vanish by parity.
        center = survey.main.real
        radius = max(high - center, center - low) / 2
        return Enclosure(center, radius, 1.0, proven, max(top - center, center - bottom))
    return Enclosure.interval(low, high, proven, max(top - center, center - bottom))
