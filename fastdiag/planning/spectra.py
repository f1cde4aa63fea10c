"""Make `Moments` in the cheapest way, and answer a problem from them."""

import dataclasses
import functools

import numpy as np

from fastdiag.approximation import fitting, means, ritz
from fastdiag.approximation.enclosure import Enclosure
from fastdiag.approximation.polynomial import Approximation
from fastdiag.approximation.series import Series, expand
from fastdiag.core.errors import FLAT, Unsuitable
from fastdiag.core.limits import require_memory, require_work
from fastdiag.matrix.moments import Moments
from fastdiag.methods.recurrence import moments
from fastdiag.planning import planner
from fastdiag.quantities.outcome import Outcome, magnitudes
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import threads
from fastdiag.scalar.function import Function

_MOST_EXACT = 1000  # the degree up to which a table of all the polynomials is small
_CHEAP = 4e9  # operations that exact moments are always worth
_FEW_SECONDS = 4e10  # operations
_FOR_A_PICTURE = 0.01
_RESOLVED = 0.01  # of the size of f, that its series may leave out


def affordable(problem: Problem) -> Problem:
    """A density at the usual tolerance if that is cheap, and else at that of a picture."""
    options = problem.options
    if options.samples is None and options.method != "stochastic-full":
        with threads.serial_blas(), np.errstate(all="ignore"):
            if options.method != "auto" or planner.least_work(problem) <= _FEW_SECONDS:
                return problem
    fitted = problem.fitted if isinstance(problem.fitted, Approximation) else None
    loose = dataclasses.replace(options, rtol=_FOR_A_PICTURE)
    return dataclasses.replace(problem, options=loose, polynomials=fitted)


def moments_of(problem: Problem, degree: int, samples: int) -> Moments:
    """Exact if that is cheap beside so many samples, unless the options say otherwise."""
    matrix, options, need = problem.matrix, problem.options, problem.need
    vectors, interval = samples if need.summed else len(need.rows), _interval(problem)
    require_memory("the moments", 24.0 * (degree + 1) * (len(need.rows) + 16), options.max_memory)
    work = moments.work(matrix, degree, vectors)
    sampling = options.samples is not None or options.method == "stochastic-full"
    if not sampling and not need.is_empty:
        worth = max(4 * work, _CHEAP) if need.summed else work / 2
        worth = worth if options.method == "auto" else np.inf
        if found := _by_planner(problem, interval, degree, worth):
            return found
    require_work("the moments", work, options.max_work, "lower the degree")
    require_memory("the moments", moments.memory(matrix), options.max_memory)
    source = moments.Source(problem, interval, "moments")
    return source.sampled(degree, samples) if need.summed else source.local(degree, need.rows)


def _interval(problem: Problem) -> Enclosure:
    """The tightest, since its width sets what a degree resolves."""
    proven = list(problem.proven_intervals())
    matrix, max_work = problem.matrix, problem.options.max_work
    try:
        ends = proven[-1].ends if proven else ritz.estimated_interval(matrix, (), max_work)
    except Unsuitable as refusal:
        raise ValueError(f"{refusal}; pass spectrum=(low, high)") from None
    spread = proven[-1].spread if proven else max(map(abs, ends))
    return Enclosure.interval(*ends, bool(proven), spread)


def _chebyshev(k: int, interval: Enclosure, x: np.ndarray) -> np.ndarray:
    return np.cos(k * np.arccos((x - interval.center) / (2 * interval.radius) + 0j)).real


def _by_planner(problem: Problem, interval: Enclosure, degree: int, worth: float) -> Moments | None:
    """The traces or entries of the polynomials themselves."""
    matrix, need, k = problem.matrix, problem.need, range(degree + 1)
    functions = [Function(f"T_{j}", functools.partial(_chebyshev, j, interval)) for j in k]
    options = dataclasses.replace(problem.options, rtol=0.0, atol=np.inf)
    stated = Problem(need, matrix, tuple(functions), options, True, exact=True)
    only: tuple[str, ...] = ("dense",)
    if degree <= _MOST_EXACT and matrix.has_entries:
        series = [Series(np.eye(1, j + 1, j)[0] / (1 + bool(j)), 0.0, True) for j in k]
        polynomials = fitting.with_rounding(matrix, interval, series, stated.paired)
        stated = dataclasses.replace(stated, polynomials=polynomials)
        only += "toeplitz", "sweep", "ball"
    if options.method not in ("auto", *only):
        raise ValueError(
            f"method {options.method!r} cannot serve these moments; use "
            f"{', '.join(only)} or stochastic-full"
        )
    if worth < np.inf and planner.least_work(stated, only) > worth:
        return None
    outcome, count = planner.solve(stated, only)[1], need.weight(2)
    ends, rows = (float(interval.ends[0]), float(interval.ends[1])), need.rows
    record = matrix.n, rows if need.listed else None, 0, outcome.error / count, 1.0
    return Moments(outcome.value.real / count, ends, *record, interval.proven)


def answer(problem: Problem, known: Moments) -> Outcome:
    need, functions = problem.need, problem.functions
    known = _columns(problem, known)
    try:
        series = [expand(function, means.interval_of(known)) for function in functions]
    except Unsuitable as refusal:
        raise ValueError(f"{refusal}, so these moments cannot serve") from None
    if not problem.has_peaks:  # a density has checked its broadening
        for function, one in zip(functions, series, strict=True):
            _require_resolved(function, one, known.degree)
    value, bias, noise = (need.weight(2) * one for one in means.means(known, functions, series))
    sure = known.proven and all(one.resolved for one in series)
    kind = "estimate" if not sure else "confidence" if known.samples else "bound"
    remedy = "more samples" if noise.max() > bias.max() else "a higher degree"
    cause = f"that is all that these moments give; make them with {remedy}, or loosen rtol"
    flat = np.array([one.flat for one in series])
    error, cause = np.where(flat, np.inf, bias + noise), FLAT if flat.any() else cause
    info = {"probes": known.samples} if known.samples else {}
    return Outcome(value, error, magnitudes(value), kind, known.degree, info, cause)


def _columns(problem: Problem, known: Moments) -> Moments:
    """Those that the need takes, up to the caller's degree."""
    need, stop = problem.need, problem.options.degree
    if any(function.pseudo for function in problem.functions):
        raise ValueError("a Moments cannot leave out a null space; pass A itself")
    cut = slice(None if stop is None else stop + 1)
    known = dataclasses.replace(known, values=known.values[cut], rounding=known.rounding[cut])
    if need.summed:
        if known.rows is not None:
            raise ValueError("these moments are local to some rows; for a trace, make them without")
        return known
    places = {row: at for at, row in enumerate(() if known.rows is None else known.rows.tolist())}
    for row in need.rows:
        if row not in places:
            raise ValueError(f"these moments do not hold row {row}; make them with rows that do")
    return dataclasses.replace(known, values=known.values[:, [places[row] for row in need.rows]])


def _require_resolved(function: Function, series: Series, degree: int) -> None:
    tails = np.cumsum(np.abs(series.coefficients)[::-1])[::-1]
    if (needed := np.count_nonzero(tails > _RESOLVED * tails[0]) - 1) > degree:
        raise ValueError(
            f"moments of degree {degree} do not resolve f = {function.name}; degree {needed} would "
            f"to {_RESOLVED:.0%} of its size"
        )
