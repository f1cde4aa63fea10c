"""f of a sparse Toeplitz matrix T with an error bound, from a polynomial p_k that approximates f.

This is Algorithm 2 of the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024). A polynomial of
degree k in T is nonzero only on the diagonals in U_k, the sums of at most k offsets of T's nonzero
diagonals. Each of those falls into a few *runs* of equal entries. One entry of each run is computed
from a small principal submatrix. `problem.need` is what is wanted of f(T), such as its trace,
entries or products.

The degree k is the caller's, or the least at which the error of p_k meets the tolerance. With the
caller's degree the values are the paper's, from a dense f of the submatrix, if that is small
enough. Otherwise they are those of p_k, which cost less and have half the error bound.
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
from fastdiag.methods.toeplitz.layout import ReachBuilder
from fastdiag.quantities import Feature, Kind, Outcome, Problem

_MAX_DENSE = 600  # rows of a submatrix up to which f is evaluated densely (tuned)
_FIRST_PREVIEW = 32  # the degree up to which U_k is built before its cost is first compared (tuned)
# Beyond this degree, the entries of a nonsmooth f(T) converge sooner than the series of f (tuned).
_ROUGH_DEGREE = 1000


def is_rough(problem: Problem) -> bool:
    """Whether the series of f converges so slowly that the adaptive mode serves better.

    That mode raises k until the entries converge, with no bound. It is not used for a fixed degree,
    or for a density (`PEAKS`), whose peaks it could miss. A series is `resolved` if its
    coefficients fell to rounding level.
    """
    if problem.options.degree is not None or Feature.PEAKS in problem.quantity.features:
        return False
    return not problem.approximation.resolved and problem.degree() > _ROUGH_DEGREE


def estimate(problem: Problem) -> Staged[Candidate]:
    """Yield lower bounds on the work, and return the candidate.

    Building U_k may itself be expensive. So it is built for a `preview` degree that doubles, and
    the selection of methods can stop at any of the lower bounds that these give.
    """
    T = toeplitz_runs(problem.matrix, explain=problem.options.is_forced)
    yield from problem.fit()
    if is_rough(problem):
        raise Unsuitable("f is not smooth on the spectrum")
    method, degree, preview = _BoundedMethod(problem, T), problem.degree(), _FIRST_PREVIEW
    while preview < degree and method.fits(costs := method.costs(preview, degree)):
        yield costs[0]
        preview *= 2
    # `remedy` is the advice if a result with n or more entries does not fit into memory.
    large = problem.need.size(1) >= problem.need.n and problem.need.kind is not Kind.PRODUCTS
    remedy = "use toeplitz_funm, or ask for entries" if large else ""
    # Whether a sharper bound on the rounding error of p_k would lower the result's error in full.
    sharpens = problem.need.kind is not Kind.PRODUCTS
    costs_of = functools.partial(method.costs, preview)
    return polynomial_candidate(problem, costs_of, method.compute, remedy=remedy, sharpens=sharpens)


class _BoundedMethod:
    """The costs and the computation of Algorithm 2 for one problem, at any degree."""

    def __init__(self, problem: Problem, T: Runs) -> None:
        self.problem, self.T, self.builder = problem, T, ReachBuilder(T.pattern)
        self.fixed_degree = problem.options.degree is not None
        self.circulant = not self.fixed_degree and is_circulant(T)
        self.blocks = reading.needed_blocks(problem, T.block)

    def fits(self, costs: tuple[float, float]) -> bool:
        """Whether this work and memory are within the caller's limits."""
        work, memory = costs
        return work <= self.problem.options.max_work and memory <= self.problem.matrix.memory.left

    def costs(self, preview: int, degree: int) -> tuple[float, float]:
        """The work and the memory of a degree, or lower bounds on them if `preview` is less."""
        problem, T, reach = self.problem, self.T, self.builder.reach(min(preview, degree))
        diagonals = reading.needed_diagonals(problem, reach, T.block)
        max_needed = np.inf if self.blocks is None else len(self.blocks[0])
        extent = cost_model.forecast(reach, diagonals, T.block, self.circulant, max_needed)
        steps = min(degree, problem.approximation.last_degree)
        costs = cost_model.recurrence_costs(problem, T, extent, steps)
        # The forecast of the size may be twice too high.
        if self.fixed_degree and extent.size <= 2 * _MAX_DENSE:
            dense_costs = cost_model.dense_costs(problem, min(extent.size, _MAX_DENSE), steps)
            costs = np.maximum(costs, dense_costs)
        return tuple(costs + cost_model.answer_costs(problem, T, extent, diagonals))

    def compute(self, degree: int) -> Outcome:
        """Run Algorithm 2 at this degree, on the runs that the problem needs."""
        problem, T, reach = self.problem, self.T, self.builder.reach(degree)
        diagonals = reading.needed_diagonals(problem, reach, T.block)
        layout = lay_out(reach, diagonals, self.circulant, self.blocks)
        dense = self.fixed_degree and len(layout.indices) * T.block <= _MAX_DENSE
        evaluate = values.by_dense_function if dense else values.by_recurrence
        matrices, error = algorithm2(layout, lambda at: evaluate(problem, T, at, degree), T.block)
        source = reading.Source(problem, matrices, error, problem.approximation.truncation(degree))
        return source.outcome(problem.approximation.error_kind, degree, layout)
