"""Algorithm 2 at the degree that the polynomial's error asks for, or at the caller's.

With a fixed degree the values are the paper's, from a dense function of the submatrix. With a
tolerance they are the polynomial's, which cost less and have half the bound.
"""

import functools

import numpy as np

from fastdiag.candidates import Candidate, polynomial_candidate
from fastdiag.core import Staged, Unsuitable
from fastdiag.matrix.recognition import toeplitz_runs
from fastdiag.matrix.runs import Runs
from fastdiag.matrix.structured import is_circulant
from fastdiag.methods.toeplitz import cost_model, reading, values
from fastdiag.methods.toeplitz.algorithm2 import algorithm2, lay_out
from fastdiag.methods.toeplitz.layout import Walks
from fastdiag.quantities import Kind, Outcome, Problem
from fastdiag.quantities.base import Feature

_MOST_DENSE = 600  # rows of a submatrix
_FIRST_LOOK = 32  # degrees of U_k that are built before the cost is first compared
_ROUGH_DEGREE = 1000  # beyond it, the entries of a kinked f settle sooner than its polynomials


def is_rough(problem: Problem) -> bool:
    """Whether the fitted series converges so slowly that the adaptive mode serves better."""
    if problem.options.degree is not None or Feature.PEAKS in problem.quantity.features:
        return False
    return not problem.approximation.resolved and problem.degree() > _ROUGH_DEGREE


def estimate(problem: Problem) -> Staged[Candidate]:
    T = toeplitz_runs(problem.matrix, explain=problem.options.is_forced)
    yield from problem.fit()
    if is_rough(problem):
        raise Unsuitable("f is not smooth on the spectrum")
    method, degree, look = _Method(problem, T), problem.degree(), _FIRST_LOOK
    while look < degree and method.fits(costs := method.costs_from(look, degree)):
        yield costs[0]
        look *= 2
    large = problem.need.size(1) >= problem.need.n and problem.need.kind is not Kind.PRODUCTS
    remedy = "use toeplitz_funm, or ask for entries" if large else ""
    sharpens, costs_of = (
        problem.need.kind is not Kind.PRODUCTS,
        functools.partial(method.costs_from, look),
    )
    return polynomial_candidate(problem, costs_of, method.compute, remedy=remedy, sharpens=sharpens)


class _Method:
    def __init__(self, problem: Problem, T: Runs) -> None:
        self.problem, self.T, self.walks = problem, T, Walks(T.pattern)
        self.literal = problem.options.degree is not None
        self.circulant = not self.literal and is_circulant(T)
        self.blocks = reading.wanted_blocks(problem, T.block)

    def fits(self, costs: tuple[float, float]) -> bool:
        return (
            costs[0] <= self.problem.options.max_work
            and costs[1] <= self.problem.matrix.memory.left
        )

    def costs_from(self, look: int, degree: int) -> tuple[float, float]:
        """The work and the memory of a degree, or lower bounds if U_k is built up to `look`."""
        problem, T, reach = self.problem, self.T, self.walks.reach(min(look, degree))
        diagonals = reading.wanted_diagonals(problem, reach, T.block)
        most = np.inf if self.blocks is None else len(self.blocks[0])
        extent = cost_model.forecast(reach, diagonals, T.block, self.circulant, most)
        steps = min(degree, problem.approximation.last_degree)
        costs = cost_model.recurrence_costs(problem, T, extent, steps)
        if self.literal and extent.size <= 2 * _MOST_DENSE:  # the forecast may be twice too high
            costs = np.maximum(
                costs, cost_model.dense_costs(problem, min(extent.size, _MOST_DENSE), steps)
            )
        return tuple(costs + cost_model.answer_costs(problem, T, extent, diagonals))

    def compute(self, degree: int) -> Outcome:
        problem, T, reach = self.problem, self.T, self.walks.reach(degree)
        diagonals = reading.wanted_diagonals(problem, reach, T.block)
        layout = lay_out(reach, diagonals, self.circulant, self.blocks)
        dense = self.literal and len(layout.indices) * T.block <= _MOST_DENSE
        evaluate = values.by_dense_function if dense else values.by_recurrence
        matrices, error = algorithm2(layout, lambda at: evaluate(problem, T, at, degree), T.block)
        source = reading.Source(problem, matrices, error, problem.approximation.truncation(degree))
        return source.outcome(problem.approximation.error_kind, degree, layout)
