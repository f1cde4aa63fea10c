"""A trace or a diagonal between those of two polynomials, by a method that takes polynomials.

The gap is computed along with the value, so the error follows the true spectrum, where a series
must allow for any spectrum in the enclosure. `approximation.bracket` makes the polynomials.
"""

import bisect
import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastdiag.approximation import Approximation
from fastdiag.approximation.bracket import Rules
from fastdiag.approximation.measure import SHARE, Measure
from fastdiag.candidates.records import Budget, Candidate, Estimate
from fastdiag.core import EPS, Staged, Unsuitable, finish
from fastdiag.matrix.base import Matrix
from fastdiag.quantities import Kind, Outcome, Problem, magnitudes
from fastdiag.runtime import PLANNING_RETURN, cost
from fastdiag.scalar.function import values_at
from fastdiag.spectrum import Enclosure

# All of these are tuned.
_MOST_DEGREE = 200
_MARGINS = {Kind.TRACE: 1.1, Kind.DIAGONAL: 30.0}  # of the true gap over that of a rough measure
_SHALLOW_MARGIN = 0.2  # more, for each time that the degree exceeds the depth of the sample
_PAYS_FOR_A_DIAGONAL = 0.75  # of the series' degree
_SHORT_SERIES = 24


class _Bracket(NamedTuple):
    """The means of the pairs and then their half gaps, with the error that they should leave."""

    polynomials: Approximation
    spare: np.ndarray
    error: np.ndarray


def bracketed(estimate: Estimate) -> Estimate:
    """The method on a bracket in the place of the series."""

    def with_bracket(problem: Problem) -> Staged[Candidate]:
        smooth = problem.matrix.stored and all(f.monotone for f in problem.functions)
        if not smooth or problem.options.degree is not None:
            raise Unsuitable("it needs a stored matrix, monotone functions and a free degree")
        # The search gets a copy of the problem, since a cycle would keep the arrays alive.
        search = functools.partial(_search, replace(problem), Measure.of_sample)
        if (bracket := (yield from problem.staged("bracket", search))) is None:
            raise Unsuitable("no bracket of a modest degree meets the tolerance")
        candidate = yield from estimate(problem.exactly(bracket.polynomials, bracket.spare))
        run = functools.partial(_run, estimate, problem, bracket, candidate)
        return candidate._replace(run=run, error=bracket.error)

    return with_bracket


def _run(
    estimate: Estimate, problem: Problem, bracket: _Bracket, candidate: Candidate, budget: Budget
) -> Iterator[Outcome]:
    """A larger sample of A chooses the nodes, if the first is too shallow and that is cheap."""
    matrix, degree = problem.matrix, bracket.polynomials.last_degree
    measuring, depth = 4 * degree * matrix.product_work, matrix.derived(Measure.of_sample).depth
    for sample, work in (Measure.of_share, 10 * SHARE * measuring), (Measure.of_whole, measuring):
        if 2 * depth < degree and work < candidate.work and matrix.memory.left > 80 * matrix.n:
            depth = matrix.derived(sample).depth
            if better := finish(_search(problem, sample)):
                other = finish(estimate(problem.exactly(better.polynomials, better.spare)))
                if other.work <= budget.max_work and other.memory <= matrix.memory.left:
                    candidate, degree = other, better.polynomials.last_degree
    outcome = candidate.first_outcome(budget)
    (value, gaps), errors = np.split(outcome.value, 2), np.split(outcome.error, 2)
    yield outcome.but(value=value.copy(), error=magnitudes(gaps) + sum(errors))


def _search(problem: Problem, sample: Callable[[Matrix], Measure]) -> Staged[_Bracket | None]:
    """The bracket on the first interval that has one."""
    most, seen = _MOST_DEGREE, set()
    if problem.need.kind is Kind.DIAGONAL:
        with contextlib.suppress(Unsuitable):
            if (yield from problem.fit()).error_kind == "bound":
                if problem.degree() < _SHORT_SERIES:
                    return None
                most = min(most, int(_PAYS_FOR_A_DIAGONAL * problem.degree()))
    yield PLANNING_RETURN * cost(calls=1500)
    for stages in problem.intervals.proven(), problem.intervals.proven(True), _estimated(problem):
        if (interval := (yield from stages)) is None or interval in seen:
            continue
        seen.add(interval)
        if all(interval.singularity(function) is None for function in problem.functions):
            with contextlib.suppress(np.linalg.LinAlgError):
                measure = problem.matrix.derived(sample)
                if bracket := (yield from _on_interval(problem, measure, interval, most)):
                    return bracket
    return None


def _estimated(problem: Problem) -> Staged[Enclosure | None]:
    try:
        enclosure = (yield from problem.fit()).enclosure
    except Unsuitable:
        return None
    return None if enclosure.proven else enclosure


def _on_interval(
    problem: Problem, measure: Measure, interval: Enclosure, most: int
) -> Staged[_Bracket | None]:
    """The bracket of the lowest degree whose gap, with a margin, meets the tolerance."""
    functions, count = problem.functions, problem.need.weight(2)
    rules = functools.cache(functools.partial(Rules.of, measure, functions, interval))
    noise = 64 * EPS * np.abs(values_at(functions, interval.ends)).max(axis=1)

    def allowed(degree: int) -> np.ndarray:
        """The measure's own mean is a better guess of the scale than the problem's."""
        if problem.known_scale is not None or problem.need.relative:
            return problem.tolerance / count
        return problem.caution * problem.tolerance_at(count * np.abs(rules(degree).middle)) / count

    def gap(degree: int) -> np.ndarray:
        shallow = 1 + _SHALLOW_MARGIN * np.clip(degree / measure.depth - 1, 0, 2)
        return _MARGINS[problem.need.kind] * shallow * rules(degree).gap

    def is_enough(degree: int) -> bool:
        return bool((gap(degree) <= np.maximum(allowed(degree), noise)).all())

    low, high = 1, min(7, most)
    while not np.isfinite(noise).all() or not is_enough(high):
        if high == most or not np.isfinite(noise).all():
            return None
        low, high = high + 1, min(high + 1 + high // 3, most)
        yield PLANNING_RETURN * cost(calls=150 * high)
    first = low + bisect.bisect(range(low, high), False, key=is_enough)
    for degree in range(first, min(first + 4, most + 1)):  # rounding takes a share too
        series = rules(degree).polynomials(functions, interval)
        pairs = Approximation(problem.matrix, interval, series, paired=True)
        floor = sum(np.split(pairs.error(degree), 2))
        error = gap(degree) + floor
        if (error <= allowed(degree)).all():
            spare = np.tile(allowed(degree) - error, 2) / 3
            return _Bracket(pairs, spare, 0.99 * count * allowed(degree))
        if not (floor < 0.8 * allowed(degree)).all():
            break
    return None
