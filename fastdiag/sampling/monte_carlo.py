"""The Monte Carlo loop: sample until the interval is narrow enough, or the budget forbids it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from fastdiag.candidates import Budget
from fastdiag.quantities import Outcome, Problem

_RELAXATION = 1.5  # of a target that is out of reach, until it is within it


class Step(NamedTuple):
    """The work that would reach a target, and a function that does the first part of it."""

    work: float
    take: Callable[[], object]


class Estimator(Protocol):
    """Samples with their confidence interval. It has drawn its first ones when it is made."""

    @property
    def spent(self) -> float:
        """The work so far."""

    @property
    def floor(self) -> np.ndarray:
        """The error below which more samples gain nothing."""

    def outcome(self) -> Outcome: ...

    def step_to(self, target: np.ndarray) -> Step:
        """The work is infinite if the caller has fixed the number of samples."""


def monte_carlo(estimator: Estimator, problem: Problem, budget: Budget) -> Outcome:
    """The outcome at the tolerance. If that is out of reach, it is a best effort with the cause."""
    cause = ""
    while not (outcome := estimator.outcome()).overflows:
        reduced = problem.reduced(outcome)
        target = np.maximum(problem.tolerance_at(reduced.scale), estimator.floor)
        if (outcome.error <= target).all():
            break
        step, error = estimator.step_to(target), np.minimum(outcome.error, 1e300)
        if estimator.spent + step.work > budget.max_work or budget.has_rival_below(step.work):
            cause = _out_of_reach(estimator.spent + step.work, reduced)
            left = budget.fallback(step.work) - estimator.spent
            while step.work > left:
                target = np.maximum(_RELAXATION * target, 1e-9 * error)
                if left <= 0 or (target >= error).all():
                    return outcome.but(cause=cause)
                step = estimator.step_to(target)
        step.take()
    return outcome.but(cause=cause or outcome.cause)


def _out_of_reach(work: float, reduced: Outcome) -> str:
    if np.isinf(work):
        return "that is all that these samples give; raise samples, or loosen rtol"
    if (reduced.scale <= reduced.error).any():
        return "the value cannot be told from 0 within max_work; pass atol, or raise max_work"
    return f"it would take about {work:.1g} operations; raise max_work, or loosen rtol"
