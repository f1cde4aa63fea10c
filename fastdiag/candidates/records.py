"""A method, the candidate that it gives the planner, and the budget of an attempt.

A method's `estimate` is a staged computation. It yields lower bounds on its work, each before the
planning that would refine it, and returns a `Candidate` or a `Restatement`. Or it raises
`Unsuitable` with a reason, which reads on from "method 'x' cannot serve: ". Work is in the
operations of `runtime.costs`.
"""

import contextlib
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from fastdiag.core import LimitError, Staged, Unsuitable
from fastdiag.core.errors import NO_ENTRIES
from fastdiag.core.staged import within
from fastdiag.quantities import Kind, Outcome, Problem
from fastdiag.quantities.base import Feature

BEST_EFFORT = 2e10  # operations that are spent on a tolerance that is out of reach
ONE_PLANNING = 2.5e7  # operations that it takes to plan a small problem


class Budget(NamedTuple):
    """The two reasons to end an attempt early: the caller's cap, and a cheaper sure method."""

    max_work: float
    has_rival_below: Callable[[float], bool] = lambda work: False

    def allows(self, work: float) -> bool:
        return work <= self.max_work and not self.has_rival_below(work)

    def fallback(self, work: float) -> float:
        """What to spend in all where this work is not allowed: nothing if a rival takes over."""
        return 0.0 if self.has_rival_below(work) else min(self.max_work, BEST_EFFORT)


class Candidate(NamedTuple):
    """One attempt at the problem's absolute tolerance, with its predicted cost.

    Attributes
    ----------
    run
        Makes the attempt. It may report on it more than once, each time with an error that took
        more work to find. The driver reads on until one meets the tolerance.
    error
        The error that it expects, if that is known beforehand.
    remedy
        What would fit if the memory is too much; it reads on from "Raise max_memory, or ".
    anytime
        Whether `run` has an honest answer within any budget, so that it need not be refused.
    unlikely
        Whether `run` may well miss a tolerance that another method would meet.
    handicap
        The factor on its work when candidates are compared.
    final
        Whether no other candidate is worth trying after it.
    pilot
        Measures the scale on a small part of the problem.
    name
        The public name of its method.
    """

    run: Callable[[Budget], Iterable[Outcome]]
    work: float
    memory: float
    error_kind: str
    degree: int | None = None
    error: np.ndarray | None = None
    remedy: str = "loosen rtol"
    anytime: bool = False
    unlikely: bool = False
    handicap: float = 1.0
    final: bool = False
    pilot: Callable[[], np.ndarray] | None = None
    name: str = ""

    def first_outcome(self, budget: Budget) -> Outcome:
        """Make the attempt, for a caller that replaces or only adds its error."""
        return next(iter(self.run(budget)))

    @property
    def is_sure(self) -> bool:
        """Whether its work is known well enough to end the attempt of another."""
        return not self.anytime and not self.unlikely


Estimate: TypeAlias = Callable[[Problem], Staged[Candidate]]


def cheapest(estimates: Iterable[Estimate], problem: Problem, limit: float) -> Candidate | None:
    """The cheapest candidate for a part of a method's work, if one should serve within a limit."""
    best = None
    for estimate in estimates:
        with contextlib.suppress(Unsuitable, LimitError):
            found = within(estimate(problem), limit)
            fits = found and found.work <= limit and found.memory <= problem.matrix.memory.left / 2
            if found and fits and (found.error is None or (found.error <= problem.tolerance).all()):
                best, limit = found, found.work
    return best


class Restatement(NamedTuple):
    """Other problems, and the way from the outcomes for their needs to that for this one's.

    Attributes
    ----------
    memory
        The bytes that hold those outcomes.
    handicap
        As for a `Candidate`.
    final
        Whether the problem as it stands would fare no better, after a miss or a refusal for a cap.
    optional
        Whether the failure of a part is kept from the caller, since it would name the wrong rows.
    even
        Whether the parts cost about the same, so that the first ones tell the cost of all.
    """

    parts: Sequence[Problem]
    combine: Callable[[list[Outcome]], Outcome]
    memory: float = 0.0
    handicap: float = 1.0
    final: bool = False
    optional: bool = False
    even: bool = False

    @classmethod
    def alike(cls, problem: Problem, final: bool = False) -> "Restatement":
        """The restatement as one problem with the same answer."""
        return cls([problem], lambda outcomes: outcomes[0], final=final)


class Demand(NamedTuple):
    """All that decides whether a method may serve a problem, without a look at the entries."""

    kind: Kind
    features: frozenset[Feature]
    has_entries: bool
    hermitian: bool

    @classmethod
    def of(cls, problem: Problem) -> "Demand":
        features, operand = problem.quantity.features, problem.operand
        if len(problem.functions) > 1:
            features |= {Feature.LISTS}
        if any(function.pseudo for function in problem.functions):
            features |= {Feature.NULL_SPACE}
        return cls(problem.need.kind, features, operand.has_entries, operand.hermitian)


@dataclass(frozen=True, eq=False)
class Method:
    """What a method needs of A, and what it serves. Unless it is None, A must be `hermitian`."""

    name: str
    estimate: Callable[[Problem], Staged[Candidate] | Staged[Restatement]]
    kinds: Collection[Kind]
    features: Collection[Feature] = ()
    needs_entries: bool = True
    hermitian: bool | None = None
    factorises: bool = False

    def objection(self, demand: Demand) -> str:
        """Why it cannot serve, or nothing."""
        if demand.kind not in self.kinds:
            return "it does not compute that"
        if self.needs_entries and not demand.has_entries:
            return NO_ENTRIES
        if self.hermitian not in (None, demand.hermitian):
            return "it needs a Hermitian A" if self.hermitian else "it is not for a Hermitian A"
        return max((one.value for one in demand.features if one not in self.features), default="")
