"""What a method gives the planner, and the loop that polynomial methods share.

A method is a function ``offer(problem, ceiling)``. It raises `Unsuitable` with a reason, which
reads on from "method 'x' cannot serve: ", or returns an `Offer`. `ceiling` is the work of the best
offer so far: a method that finds itself dearer may stop pricing and raise `Outbid`.
Work is in the operations of `fastdiag.runtime.prices`.
"""

import bisect
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fastdiag.core.errors import Unsuitable
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import prices

_MOST_RUNS = 4


class Outbid(Unsuitable):
    """A method stopped pricing itself, because another is cheaper."""

    def __init__(self) -> None:
        super().__init__("it would cost more than the best offer")


@dataclass(frozen=True)
class Offer:
    """A method's price.

    Attributes
    ----------
    run
        Takes the work that it may spend.
    remedy
        What would fit if the memory is too much; it reads on from "Raise max_memory, or ".
    anytime
        Whether `run` has an honest answer within any budget, so that it need not be refused.
    doubtful
        Whether `run` may miss a tolerance that another method would meet.
    polynomial
        Whether it has the rounding floor of the problem's polynomial, or a higher one.
    """

    degree: int | None
    work: float
    memory: float
    error_kind: str
    run: Callable[[float], Outcome]
    remedy: str = "loosen rtol"
    anytime: bool = False
    doubtful: bool = False
    polynomial: bool = False

    @property
    def is_sure(self) -> bool:
        """Whether the price is known well enough to be a rival's budget."""
        return not self.anytime and not self.doubtful


Method = Callable[[Problem, float], Offer]


def one_by_one(method: Method, problem: Problem, ceiling: float) -> Offer:
    """The offer for a list of functions, from a method that takes one at a time."""
    if prices.price(calls=500 * len(problem.functions)) > ceiling:
        raise Outbid
    offers = [
        method(replace(problem, functions=(f,), polynomials=None, seen=None), ceiling)
        for f in problem.functions
    ]
    work = sum(one.work for one in offers)

    def run(budget: float) -> Outcome:
        return Outcome.joined([one.run(budget * (one.work / work)) for one in offers])

    need = problem.need
    held = 32.0 * len(offers) * (need.vectors.size + len(need.rows))
    worst = max(offers, key=lambda one: (one.error_kind != "bound", one.degree or 0))
    memory, anytime = max(one.memory for one in offers) + held, all(one.anytime for one in offers)
    return replace(worst, work=work, memory=memory, run=run, anytime=anytime, polynomial=False)


def polynomial_offer(
    problem: Problem,
    price: Callable[[int], tuple[float, float]],
    compute: Callable[[int], Outcome],
    factor: float = 1.0,
    remedy: str = "",
    pilot: Callable[[int], np.ndarray | None] | None = None,
) -> Offer:
    """The offer of a method whose error is at most `factor` times that of the polynomial.

    `price` gives the work and the memory of a degree, and `compute` runs it. The first degree
    rests on a guess of the scale, which `pilot` may improve. If the guess proves too high, the
    method runs again.
    """
    planned = problem.degree(factor=factor)
    work, memory = price(planned)

    def affordable(degree: int, budget: float) -> bool:
        work, memory = price(degree)
        return work <= budget and memory <= problem.options.max_memory

    if memory > problem.options.max_memory and remedy:
        remedy = _what_fits(problem, price, planned, factor) + remedy

    def run(budget: float) -> Outcome:
        if problem.options.degree is not None or problem.exact:
            return compute(planned)
        scale = pilot(planned) if pilot else None
        degree = planned if scale is None else problem.degree(scale, factor)
        if degree > planned and not affordable(degree, budget):
            degree = planned
        runs = 0
        while True:
            outcome, runs = compute(degree), runs + 1
            if outcome.overflows:
                return outcome
            scale = problem.least_scale(outcome)
            higher = problem.degree(scale * (runs < _MOST_RUNS - 1), factor)
            if problem.accepts(outcome) or higher <= degree or runs == _MOST_RUNS:
                return outcome
            if not affordable(higher, budget):
                cause = f"degree {higher} is beyond max_work or max_memory; raise them"
                return outcome.but(cause=cause)
            degree = higher
            del outcome  # frees a large value before the next is made

    kind = problem.approximation.error_kind
    return Offer(planned, work, memory, kind, run, remedy or "loosen rtol", polynomial=True)


def _what_fits(
    problem: Problem, price: Callable[[int], tuple[float, float]], planned: int, factor: float
) -> str:
    """The start of a remedy, with the highest degree within `max_memory` if there is one."""
    cap, approximation = problem.options.max_memory, problem.approximation
    degrees = range(1, min(planned, approximation.last_degree + 1))
    degree = bisect.bisect(degrees, cap, key=lambda degree: price(degree)[1])
    error = factor * problem.weight * problem.quantity.gain * approximation.error(degree).max()
    return f"pass degree={degree}, which would fit with an error of {error:.1g}, or " * (degree > 0)
