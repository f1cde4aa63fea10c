"""The Monte Carlo loop: sample until the interval is narrow enough, or the budget forbids it.

The loop knows nothing of what is sampled, and serves traces, diagonals and spectral densities. A
relative tolerance depends on the estimate, so the target error is renewed after each round.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from fastdiag.candidates import Budget
from fastdiag.quantities import Outcome, Problem

_RELAXATION = 1.5  # heuristic: the factor by which a target is loosened until it is affordable


class Step(NamedTuple):
    """The work that would meet a target error, and a function that does the first part of it."""

    work: float
    take: Callable[[], object]


class Estimator(Protocol):
    """A growing sample with its confidence interval. It draws its first round when it is made."""

    @property
    def spent(self) -> float:
        """The work so far."""

    @property
    def floor(self) -> np.ndarray:
        """The error below which more samples gain nothing."""

    def outcome(self) -> Outcome:
        """The estimate from the samples so far, with its error at 99% confidence."""

    def step_to(self, target: np.ndarray) -> Step:
        """The way to the error `target`. Its work is infinite if the caller fixed the samples."""


def monte_carlo(estimator: Estimator, problem: Problem, budget: Budget) -> Outcome:
    """Sample until the problem's tolerance is met, and return the outcome.

    If that would exceed the budget, the target is loosened to what `budget.fallback` affords. That
    is nothing if a *rival*, another method that is sure to succeed, is cheaper. The outcome is then
    a best effort, and names the cause.
    """
    cause = ""
    while not (outcome := estimator.outcome()).overflows:
        reduced = problem.reduced(outcome)  # for the quantity asked for, which sets the scale
        target = np.maximum(problem.tolerance_at(reduced.scale), estimator.floor)
        if (outcome.error <= target).all():
            break
        step, error = estimator.step_to(target), np.minimum(outcome.error, 1e300)
        if estimator.spent + step.work > budget.max_work or budget.has_rival_below(step.work):
            cause = _cause_of_miss(estimator.spent + step.work, reduced)
            work_left = budget.fallback(step.work) - estimator.spent
            while step.work > work_left:
                target = np.maximum(_RELAXATION * target, 1e-9 * error)
                if work_left <= 0 or (target >= error).all():
                    return outcome.but(cause=cause)
                step = estimator.step_to(target)
        step.take()
    return outcome.but(cause=cause or outcome.cause)


def _cause_of_miss(work: float, reduced: Outcome) -> str:
    """The message for a tolerance that would take this much `work` in all."""
    if np.isinf(work):
        return "that is all that these samples give; raise samples, or loosen rtol"
    if (reduced.scale <= reduced.error).any():
        return "the value cannot be told from 0 within max_work; pass atol, or raise max_work"
    return f"it would take about {work:.1g} operations; raise max_work, or loosen rtol"
