"""The problem as it is stated, or with a matrix of the same spectrum and a better norm."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastdiag.matrix import balancing
from fastdiag.planning import jacobi, planner
from fastdiag.planning.plan import Plan
from fastdiag.quantities.base import Restore
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem

_MILD = 32  # a width of the spectrum that costs less than a search for blocks
_PLAIN_GAIN, _LEAST_GAIN = 9, 3  # powers of two by which balancing lowers the largest entry


class Form(NamedTuple):
    """A problem, and the way back from its outcome to that of the caller's."""

    problem: Problem
    back: Restore = lambda outcome: outcome
    final: bool = False  # whether no later form would sample better


def solve(problem: Problem) -> tuple[str, Outcome]:
    """The first outcome that meets the tolerance, or else the closest, or the first refusal."""
    found, refusals = [], []
    for form in _forms(problem):
        try:
            name, outcome = planner.solve(form.problem)
        except ValueError as refusal:
            refusals.append(refusal)
            continue
        outcome = form.back(outcome)
        if problem.is_settled_by(outcome) or outcome.error_kind == "confidence" and form.final:
            return name, outcome
        found.append((name, outcome))
    if not found:
        raise refusals[0]
    return min(found, key=lambda one: one[1].rank)


def plan(problem: Problem) -> Plan:
    return planner.plan(next(_forms(problem)).problem)


def _forms(problem: Problem) -> Iterator[Form]:
    """The most promising first."""
    if unit := jacobi.restated(problem):
        yield Form(unit, unit.reduced, True)
    problem = _without_couplings(problem)
    if balanced := _balanced(problem, _PLAIN_GAIN):
        yield balanced
    if not balanced or not problem.need.on_diagonal:
        yield Form(problem)
    if not balanced and (balanced := _balanced(problem, _LEAST_GAIN)):
        yield balanced
    if problem.matrix.original is not None and problem.options.spectrum is None:
        yield from _forms(problem.about(problem.matrix.original))


def _is_general(problem: Problem) -> bool:
    return problem.matrix.stored and not problem.matrix.hermitian


def _without_couplings(problem: Problem) -> Problem:
    """The diagonal blocks of a block triangular matrix decide the diagonal of any function of it.

    But at a branch point, the entries between the blocks decide whether f(A) exists.
    """
    free = problem.options.method == "auto" and problem.options.degree is None
    if not (free and problem.need.on_diagonal and _is_general(problem)):
        return problem
    if not all(f.poles or not f.singular_points() for f in problem.functions):
        return problem
    matrix = problem.matrix.surrogate
    triangular = matrix.offsets[0] >= 0 or matrix.offsets[-1] <= 0
    mild = np.ptp(matrix.survey.gershgorin) < _MILD and not any(f.poles for f in problem.functions)
    if mild and not triangular:
        return problem
    blocks = balancing.decoupled(matrix)
    return problem if blocks is None else problem.about(blocks)


def _balanced(problem: Problem, gain: int) -> Form | None:
    """f(A) is D f(B) D^-1, whose errors grow with the ratios in D. So f(B) gets more digits."""
    if not _is_general(problem):
        return None
    if (powers := balancing.balancing_powers(problem.matrix.surrogate, gain)) is None:
        return None
    matrix = balancing.balanced(problem.matrix.surrogate, powers)
    if problem.need.on_diagonal:
        return Form(problem.about(matrix))
    if (like := problem.need.balanced(powers)) is None:
        return None
    (need, restore), rtol = like, problem.options.rtol

    def back(outcome: Outcome) -> Outcome:
        cause = outcome.cause or "A is badly scaled, and rounding sets a floor; loosen rtol"
        return restore(outcome).but(cause=cause)

    return Form(problem.about(matrix, need, rtol=max(rtol**2, min(rtol, 1e-10)), atol=0.0), back)
