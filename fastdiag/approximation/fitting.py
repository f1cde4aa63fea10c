"""Choose the enclosure: the cheapest proven one that serves, and an estimated one if none does."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fastdiag.approximation import bounds, ritz
from fastdiag.approximation.enclosure import Enclosure
from fastdiag.approximation.function import Function
from fastdiag.approximation.polynomial import Approximation
from fastdiag.approximation.sampling import Rows
from fastdiag.approximation.series import EPS, Series, expand
from fastdiag.errors import Unsuitable, broken_promise
from fastdiag.matrix.checked import Matrix, StoredMatrix
from fastdiag.matrix.operator import Operator

Accuracy = Callable[[Enclosure], np.ndarray]
_MOST_UNSTORED = 1e10  # operations; a Toeplitz may be far too large for Lanczos
_HIGH_DEGREE = 1000  # above it, a tighter interval is worth the loss of its proof


def fit(
    matrix: Matrix,
    functions: Sequence[Function],
    accuracy: Accuracy,
    max_work: float,
    doubt: float = 1,
) -> Approximation:
    """Polynomials for the functions. `accuracy` gives the wanted error of each entry.

    A tighter interval is sought only if rounding exceeds that error by the factor `doubt`.
    """
    if matrix.hermitian:
        return _fit_hermitian(matrix, functions, accuracy, max_work, doubt)
    fits, failures = [], []
    for enclosure in bounds.planar_enclosures(matrix.surrogate):
        try:
            fits.append(_expanded(matrix, functions, enclosure))
        except Unsuitable as failure:
            failures.append(failure)
    if not fits:
        raise failures[0]
    wanted = accuracy(fits[0].enclosure)
    return min(fits, key=lambda one: (_miss(one, wanted), one.degree_for(wanted)))


def fit_promised(
    matrix: Matrix, functions: Sequence[Function], spectrum: tuple[float, float], rows: Rows
) -> Approximation:
    """Polynomials on the caller's interval, unless the sampled rows prove it wrong."""
    low, high = spectrum
    pad = max(8 * EPS * max(abs(low), abs(high)) + matrix.defect, 1e-290)
    mean, room = rows.mean.real, 1e-9 * (high - low) + 8 * pad
    # A distribution on [low, high] has a variance of at most (high - mean) (mean - low).
    widest = np.sqrt(np.maximum(high + room - mean, 0)) * np.sqrt(np.maximum(mean - low + room, 0))
    if (rows.deviation >= widest).any():
        raise ValueError(broken_promise(spectrum))
    bottom = low - pad if not 0 <= low <= pad else low
    return _expanded(matrix, functions, _interval(matrix, bottom, high + pad, proven=True))


def _miss(approximation: Approximation, wanted: np.ndarray) -> float:
    """0 if the accuracy is within reach, and else the least error."""
    floor = approximation.floor
    return float(np.where(floor <= wanted, 0, floor).max())


def _fit_hermitian(
    matrix: Matrix,
    functions: Sequence[Function],
    accuracy: Accuracy,
    max_work: float,
    doubt: float,
) -> Approximation:
    best, failure = None, None
    for enclosure in _proven_intervals(matrix, functions):
        try:
            best = _expanded(matrix, functions, enclosure)
        except Unsuitable as error:
            failure = error
            continue
        wanted = accuracy(enclosure)
        if not _miss(best, doubt * wanted) and best.degree_for(wanted) <= _HIGH_DEGREE:
            return best
    if not isinstance(matrix, StoredMatrix | Operator):
        max_work = min(max_work, _MOST_UNSTORED)
    try:
        if failure and not ritz.is_affordable(matrix, max_work):
            raise Unsuitable(
                f"{failure}, and a closer enclosure would cost too much; if you know one, pass "
                "spectrum=(low, high)"
            )
        low, high = ritz.estimated_interval(matrix, functions, max_work)
        estimated = _expanded(matrix, functions, _interval(matrix, low, high, proven=False))
    except ValueError:
        if best is None:
            raise
        return best
    wanted = accuracy(estimated.enclosure)
    if (
        best is None
        or _miss(best, wanted) > 100 * estimated.floor.max()
        or best.degree_for(wanted) > max(_HIGH_DEGREE, 3 * estimated.degree_for(wanted))
    ):
        return estimated
    return best


def _proven_intervals(matrix: Matrix, functions: Sequence[Function]) -> Iterator[Enclosure]:
    if isinstance(matrix, Operator):
        return
    stored = matrix.surrogate
    (low, high), (mean_low, mean_high) = stored.survey.gershgorin, stored.survey.mean_row
    loose = max(high - mean_high, mean_low - low) > 0.1 * (high - low)
    irregular = len(stored.offsets) > 4 * stored.nnz / stored.n
    for bound in [bounds.gershgorin, bounds.scaled_gershgorin][loose and irregular :]:
        low, high = bound(stored)
        if -4 * bounds.slack(stored) <= low < 0 and any(function.cut for function in functions):
            low = 0.0  # semidefinite as far as rounding can tell
        yield _interval(matrix, low, high, proven=True)


def _interval(matrix: Matrix, low: float, high: float, proven: bool) -> Enclosure:
    center = low / 2 + high / 2
    if isinstance(matrix, Operator):  # its products are rounded before the shift
        return Enclosure.interval(low, high, proven, max(abs(low), abs(high)))
    survey = matrix.surrogate.survey
    bottom, top = survey.gershgorin
    if survey.main is not None and low != 0 and abs(center - survey.main) <= 1e-9 * (high - low):
        # Centred exactly, B has no main diagonal, and half of F_k(B) may vanish by parity.
        center = survey.main.real
        radius = max(high - center, center - low) / 2
        return Enclosure(center, radius, 1.0, proven, max(top - center, center - bottom))
    return Enclosure.interval(low, high, proven, max(top - center, center - bottom))


def _expanded(matrix: Matrix, functions: Sequence[Function], enclosure: Enclosure) -> Approximation:
    return with_rounding(matrix, enclosure, [expand(f, enclosure) for f in functions])


def with_rounding(matrix: Matrix, enclosure: Enclosure, series: Sequence[Series]) -> Approximation:
    """Add to the series what the size of A's rows says about rounding."""
    steps = (np.arange(max(len(one.coefficients) for one in series)) + 1) // 2
    if isinstance(matrix, Operator):
        row, terms = matrix.nnz // matrix.n, np.ones(len(steps))
    else:
        row = longest_line(matrix.surrogate)
        # s steps reach no more rows than there are walks, or multisets of offsets.
        walks = steps * np.log(row + 1)
        multisets = np.cumsum(np.log1p(len(matrix.offsets) / np.arange(1, steps[-1] + 2)))
        reached = np.minimum(walks, np.append(0, multisets)[steps])
        terms = np.exp(np.minimum(reached, np.log(matrix.n)))
    operations = (row + 3) * (2 if matrix.is_complex else 1)
    shift = EPS / 2 * operations * enclosure.spread + matrix.defect
    step_error = enclosure.faber_bound * (shift / enclosure.radius + EPS / 2 * operations)
    return Approximation(enclosure, series, step_error, terms)


def longest_line(matrix: StoredMatrix) -> int:
    """The most entries in a row or a column."""
    if matrix.hermitian:
        return matrix.survey.longest_row
    return max(matrix.survey.longest_row, matrix.margins.longest_column)
