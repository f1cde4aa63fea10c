"""The diagonal of a polynomial of degree 4, at a cost that hubs do not blow up."""

import numpy as np
import scipy.sparse as sp

from fastdiag.core.errors import Unsuitable
from fastdiag.matrix.base import frozen
from fastdiag.methods.offer import Offer
from fastdiag.quantities.outcome import Outcome, magnitudes
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import execution
from fastdiag.runtime.prices import price
from fastdiag_kernels.squares import low_powers

DEGREE = 4
# Each row has the powers of B in one of the interval's polynomials.
_POWERS = np.array(
    [[1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [-2, 0, 1, 0, 0], [0, -3, 0, 1, 0], [2, 0, -4, 0, 1]]
)


def offer(problem: Problem, ceiling: float) -> Offer:
    matrix, polynomials = problem.matrix, problem.approximation
    if polynomials.last_degree != DEGREE:
        raise Unsuitable(f"it serves only the degree {DEGREE}")
    lengths = np.diff(matrix.csr.indptr) + 1.0
    work = price(calls=500, scalar=matrix.real_terms * (2 * lengths @ lengths + 10 * matrix.nnz))

    def run(budget: float) -> Outcome:
        interval, powers = polynomials.enclosure, np.ones((DEGREE + 1, matrix.n))
        B = frozen((matrix.csr - interval.center * sp.eye_array(matrix.n)) / interval.radius)
        powers[1], arrays = B.diagonal().real, (B.indptr, B.indices, B.data)
        pieces = execution.ranges(matrix.n, execution.chunk_count(work))
        list(execution.on_threads(low_powers, [(arrays, *one, powers[2:]) for one in pieces]))
        value = polynomials.coefficients(DEGREE) @ _POWERS @ powers
        value = value.sum(axis=1) if problem.need.summed else value
        error = 8 * problem.weight * polynomials.error(DEGREE)
        return Outcome(value, error, magnitudes(value), "bound", DEGREE)

    return Offer(
        DEGREE, work, 2.0 * (matrix.dtype.itemsize + 4) * (matrix.nnz + 4 * matrix.n), "bound", run
    )
