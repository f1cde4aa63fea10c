"""The candidate of a method that evaluates the problem's polynomial."""

import bisect
from collections.abc import Callable, Iterator

import numpy as np

from fastdiag.candidates.records import Budget, Candidate
from fastdiag.core import EPS
from fastdiag.quantities import Outcome, Problem

Costs = Callable[[int], tuple[float, float]]


def polynomial_candidate(
    problem: Problem,
    costs: Costs,
    compute: Callable[[int], Outcome],
    factor: float = 1.0,
    remedy: str = "",
    pilot: Callable[[], np.ndarray] | None = None,
    sharpens: bool = True,
) -> Candidate:
    """For a method whose error is at most `factor` times that of the polynomial.

    `costs` gives the work and the memory of a degree, and `compute` runs it. `sharpens` says that
    its error holds the polynomial's rounding in full, so that a sharper bound on that lowers it.
    """
    approximation, degree = problem.approximation, problem.degree(factor)
    work, memory = costs(degree)
    if memory > problem.matrix.memory.left and remedy:
        remedy = _what_fits(problem, costs, degree, factor) + remedy

    def run(budget: Budget) -> Iterator[Outcome]:
        yield (outcome := compute(degree))
        before = approximation.rounding(degree).copy()
        wanted = outcome.error > problem.tolerance_at(problem.reduced(outcome).scale)
        if sharpens and approximation.sharpen(wanted, budget.allows):
            gain = (1 - 4 * EPS) * problem.weight * (before - approximation.rounding(degree))
            yield outcome.but(error=outcome.error - gain)

    error = factor * problem.weight * approximation.expected_error(degree)
    error = None if problem.spare is not None or problem.options.degree is not None else error
    kind, remedy = approximation.error_kind, remedy or "loosen rtol"
    unlikely = error is not None and is_unlikely(problem, error)
    return Candidate(run, work, memory, kind, degree, error, remedy, unlikely=unlikely, pilot=pilot)


def is_unlikely(problem: Problem, error: np.ndarray) -> bool:
    """Whether this error misses the tolerance, even if a guessed scale is too low as a rule."""
    slack = 1 if problem.known_scale is not None else problem.need.guess_slack
    return bool((error > slack * problem.tolerance).any())


def _what_fits(problem: Problem, costs: Costs, planned: int, factor: float) -> str:
    """The start of a remedy, with the highest degree within `max_memory` if there is one."""
    degrees = range(1, min(planned, problem.approximation.last_degree + 1))
    degree = bisect.bisect(degrees, problem.matrix.memory.left, key=lambda one: costs(one)[1])
    weight = factor * problem.weight * problem.quantity.gain
    error = weight * problem.approximation.error(degree).max()
    return (
        f"pass degree={degree}, which would fit with an error of {error:.1g}, or " if degree else ""
    )
