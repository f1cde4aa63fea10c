"""Algorithm 2 at the degree that the polynomial's error asks for, or at the caller's."""

import numpy as np

from fastdiag.matrix.runs import Runs
from fastdiag.matrix.structured import is_circulant
from fastdiag.methods.offer import Offer, Outbid, polynomial_offer
from fastdiag.methods.toeplitz import pricing, reading, values
from fastdiag.methods.toeplitz.algorithm2 import algorithm2, lay_out
from fastdiag.methods.toeplitz.layout import Walks
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem

_MOST_DENSE = 600  # rows of a submatrix
_FIRST_LOOK = 32  # degrees of U_k that are built before the price is first compared


def offer(problem: Problem, T: Runs, ceiling: float) -> Offer:
    method = _Method(problem, T, ceiling)
    remedy = "use toeplitz_funm, or ask for entries" if problem.need.outputs(1) else ""
    return polynomial_offer(problem, method.price, method.compute, remedy=remedy)


class _Method:
    """With a fixed degree the values are the paper's, from a dense function of the submatrix.

    With a tolerance they are the polynomial's, which cost less and have half the bound.
    """

    def __init__(self, problem: Problem, T: Runs, ceiling: float) -> None:
        self.problem, self.T, self.ceiling = problem, T, ceiling
        self.literal = problem.options.degree is not None
        self.circulant = not self.literal and is_circulant(T)
        self.blocks = reading.wanted_blocks(problem, T.block)
        self.walks = Walks(T.pattern)
        self.running = False

    def price(self, degree: int) -> tuple[float, float]:
        """The work and the memory, or as much of them as shows that they are out of reach."""
        options, look = self.problem.options, _FIRST_LOOK
        while True:
            work, memory = self._price(min(look, degree), degree)
            if look >= degree or work > options.max_work or memory > options.max_memory:
                return work, memory
            if work > self.ceiling and not self.running:
                raise Outbid
            look *= 2

    def _price(self, look: int, degree: int) -> np.ndarray:
        problem, T, reach = self.problem, self.T, self.walks.reach(look)
        diagonals = reading.wanted_diagonals(problem, reach, T.block)
        most = np.inf if self.blocks is None else len(self.blocks[0])
        extent = pricing.forecast(reach, diagonals, T.block, self.circulant, most)
        steps = min(degree, problem.approximation.last_degree)
        cost = pricing.recurrence_price(problem, T, extent, steps)
        if self.literal and extent.size <= 2 * _MOST_DENSE:  # the forecast may be twice too high
            size = min(extent.size, _MOST_DENSE)
            cost = np.maximum(cost, pricing.dense_price(problem, size, steps))
        return cost + pricing.answer_price(problem, T, extent, diagonals)

    def compute(self, degree: int) -> Outcome:
        self.running = True
        problem, T, reach = self.problem, self.T, self.walks.reach(degree)
        diagonals = reading.wanted_diagonals(problem, reach, T.block)
        layout = lay_out(reach, diagonals, self.circulant, self.blocks)
        dense = self.literal and len(layout.indices) * T.block <= _MOST_DENSE
        evaluate = values.by_dense_function if dense else values.by_recurrence
        matrices, error = algorithm2(layout, lambda at: evaluate(problem, T, at, degree), T.block)
        approximation = problem.approximation
        value, error, scale = problem.need.ask(
            reading.Source(problem, matrices, error, approximation.truncation(degree))
        )
        return Outcome(
            value, error, scale, approximation.error_kind, degree, values.counts(layout, T.block)
        )
