"""A trace or a diagonal between those of two polynomials, by a method that takes polynomials.

The gap is computed along with the value, so the error follows the true spectrum, where a series
must allow for any spectrum in the enclosure.
"""

import bisect
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fastdiag.approximation import fitting, ritz
from fastdiag.approximation.bracket import Rules
from fastdiag.approximation.enclosure import Enclosure
from fastdiag.approximation.measure import SHARE, Measure
from fastdiag.core.errors import LimitError, Unsuitable
from fastdiag.core.limits import EPS
from fastdiag.methods.offer import Method, Offer
from fastdiag.quantities.outcome import Outcome, magnitudes
from fastdiag.quantities.problem import Problem

_MOST_DEGREE = 200
_MOST_RUNS = 3
_SMALL_MEASURE = 1e9  # operations
# Empirical: how far the gap may exceed that of a rough measure. The worst row sets a diagonal's.
_MARGIN_OF_A_SUM, _MARGIN_OF_EACH_ROW = 1.1, 30.0
_PAYS_FOR_A_DIAGONAL = 0.75  # of the series' degree
_SHORT_SERIES = 24


class _Bracket(NamedTuple):
    """`problem` asks for the means of the pairs, and then for their half gaps."""

    rules: Rules
    problem: Problem

    def read(self, outcome: Outcome) -> Outcome:
        (value, gaps), errors = np.split(outcome.value, 2), np.split(outcome.error, 2)
        value, error = value.copy(), magnitudes(gaps) + sum(errors)
        return outcome.but(value=value, error=error, scale=magnitudes(value))


def bracketed(method: Method) -> Method:
    """The method with a bracket where there is one, and with the series where there is none."""

    def offer(problem: Problem, ceiling: float) -> Offer:
        bracket = problem.shared(_planned) if _applies(problem) else None
        if bracket is None:
            return method(problem, ceiling)
        first = method(bracket.problem, ceiling)
        if first.memory > problem.options.max_memory:  # the series can say which degree would fit
            return method(problem, ceiling)
        return dataclasses.replace(first, run=functools.partial(_run, method, problem, first))

    return offer


def _applies(problem: Problem) -> bool:
    return (
        problem.need.on_diagonal
        and problem.options.degree is None
        and problem.matrix.stored
        and problem.matrix.hermitian
        and all(function.monotone for function in problem.functions)
    )


def _planned(problem: Problem) -> _Bracket | None:
    most = min(_MOST_DEGREE, max((problem.effort / problem.matrix.n) ** 0.5, 32))
    if not problem.need.summed:
        with contextlib.suppress(Unsuitable):
            if problem.approximation.error_kind == "bound":
                if problem.degree() < _SHORT_SERIES:
                    return None
                most = min(most, _PAYS_FOR_A_DIAGONAL * problem.degree())
    measure = problem.matrix.shared(Measure.of_sample)
    return _least(problem, measure, range(1, int(most) + 1), _margin(problem))


def _margin(problem: Problem) -> float:
    return _MARGIN_OF_A_SUM if problem.need.summed else _MARGIN_OF_EACH_ROW


def _run(method: Method, problem: Problem, first: Offer, budget: float) -> Outcome:
    """A larger sample or the whole matrix mends a misleading measure, or else the series serves."""
    matrix, bracket = problem.matrix, problem.shared(_planned)
    assert bracket is not None
    margin, steps = _margin(problem), bracket.rules.degree / 2

    def affordable(stated: Problem) -> Offer | None:
        with contextlib.suppress(Unsuitable, LimitError):
            offer = method(stated, np.inf)
            if offer.work <= budget and offer.memory <= problem.options.max_memory:
                return offer
        return None

    def retried(of: Callable, least: int, scale: Any = None) -> tuple[_Bracket, Offer] | None:
        measure, degrees = matrix.shared(of), range(least, _MOST_DEGREE + 1)
        found = _least(problem, measure, degrees, margin, scale)
        return (found, offer) if found and (offer := affordable(found.problem)) else None

    attempt: tuple[_Bracket, Offer] | None = bracket, first
    measuring, depth = 8 * steps * ritz.step_work(matrix), matrix.shared(Measure.of_sample).depth
    for of, cost in (Measure.of_share, 10 * SHARE * measuring), (Measure.of_whole, measuring):
        if attempt and 2 * depth < attempt[0].rules.degree and cost < attempt[1].work:
            attempt, depth = retried(of, 1), matrix.shared(of).depth
    outcome = None
    for run in range(_MOST_RUNS):
        if attempt is None:
            break
        bracket, outcome = attempt[0], attempt[0].read(attempt[1].run(budget))
        if outcome.overflows or problem.accepts(outcome):
            return outcome
        if measuring > max(10 * first.work, _SMALL_MEASURE) and affordable(problem):
            break  # the series is cheaper
        if run:
            margin = max(
                margin, 2 * np.max(outcome.error / problem.need.weight(2) / bracket.rules.gap)
            )
        scale = problem.least_scale(outcome)
        attempt = retried(Measure.of_whole, bracket.rules.degree + bool(run), scale)
    if series := affordable(problem):
        other = series.run(budget)
        return other if outcome is None or other.error.max() < outcome.error.max() else outcome
    outcome = outcome or bracket.read(first.run(budget))
    return outcome.but(cause="a higher degree is beyond max_work or max_memory; raise them")


def _intervals(problem: Problem) -> Iterator[Enclosure]:
    yield from problem.proven_intervals()
    with contextlib.suppress(Unsuitable):
        if not problem.approximation.enclosure.proven:
            yield problem.approximation.enclosure


def _least(
    problem: Problem,
    measure: Measure,
    degrees: range,
    margin: float,
    scale: np.ndarray | None = None,
) -> _Bracket | None:
    """The lowest degree whose gap, times `margin`, meets the tolerance, on the first interval."""
    for interval in _intervals(problem):
        if any(interval.singularity(function) is not None for function in problem.functions):
            continue
        with contextlib.suppress(np.linalg.LinAlgError):
            if bracket := _on_interval(problem, measure, degrees, margin, scale, interval):
                return bracket
    return None


def _on_interval(
    problem: Problem,
    measure: Measure,
    degrees: range,
    margin: float,
    scale: np.ndarray | None,
    interval: Enclosure,
) -> _Bracket | None:
    functions, count = problem.functions, problem.need.weight(2)
    rules = functools.cache(functools.partial(Rules.of, measure, functions, interval))
    noise = 64 * EPS * np.array([np.abs(f(interval.ends)).max() for f in functions])

    def allowed(degree: int) -> np.ndarray:
        seen = count * np.abs(rules(degree).middle) if scale is None else scale
        return problem.tolerance(seen) / count

    def enough(degree: int) -> bool:
        return bool((margin * rules(degree).gap <= np.maximum(allowed(degree), noise)).all())

    if not np.isfinite(noise).all() or (degree := _first(degrees, enough)) is None:
        return None
    series = rules(degree).polynomials(functions, interval)
    pairs = fitting.with_rounding(problem.matrix, interval, series)
    floor = sum(np.split(pairs.error(degree), 2))
    if not (floor <= allowed(degree)).all():
        return None
    if (margin * rules(degree).gap + floor > allowed(degree)).any():  # rounding takes a share
        higher = range(degree + 1, degrees.stop if (floor < 0.8 * allowed(degree)).all() else 0)
        return _on_interval(problem, measure, higher[:3], margin, scale, interval)
    spare = np.tile(allowed(degree) - margin * rules(degree).gap - floor, 2) / 3
    both = dataclasses.replace(
        problem, functions=2 * functions, polynomials=pairs, exact=True, spare=spare
    )
    return _Bracket(rules(degree), both)


def _first(degrees: range, enough: Callable[[int], bool]) -> int | None:
    """Each look costs more than the last, so they go up in growing steps, and then bisect."""
    low, high = degrees.start, max(degrees.start, 7)
    while degrees:
        high = min(high, degrees[-1])
        if enough(high):
            return low + bisect.bisect(range(low, high), False, key=enough)
        if high == degrees[-1]:
            break
        low, high = high + 1, high + 1 + high // 3
    return None
