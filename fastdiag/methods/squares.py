"""The diagonal of a polynomial of degree 4, from the rows of A^2, which is cheap beside hubs.

It serves only for control variates.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from fastdiag.candidates import Budget, Candidate
from fastdiag.core import Staged, Unsuitable
from fastdiag.core.csr import frozen
from fastdiag.quantities import Kind, Outcome, Problem
from fastdiag.runtime import cost, execution
from fastdiag_kernels.polynomial.squares import low_powers

_DEGREE = 4
# Each row has the powers of B in one of the interval's polynomials.
_POWERS = np.array(
    [[1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [-2, 0, 1, 0, 0], [0, -3, 0, 1, 0], [2, 0, -4, 0, 1]]
)


def estimate(problem: Problem) -> Staged[Candidate]:
    matrix, polynomials = problem.matrix, problem.approximation
    if polynomials.last_degree != _DEGREE:
        raise Unsuitable(f"it serves only the degree {_DEGREE}")
    matrix.memory.require("the rows of the square of A", 16.0 * matrix.n)
    lengths = np.diff(matrix.csr.indptr) + 1.0
    terms = 2 * lengths @ lengths + 10 * matrix.nnz
    yield (work := cost(calls=500, scalar=matrix.real_terms * terms))

    def run(budget: Budget) -> Iterator[Outcome]:
        interval, powers = polynomials.enclosure, np.ones((_DEGREE + 1, matrix.n))
        B = frozen((matrix.csr - interval.center * sp.eye_array(matrix.n)) / interval.capacity)
        powers[1], arrays = B.diagonal().real, (B.indptr, B.indices, B.data)
        pieces = execution.ranges(matrix.n, execution.chunk_count(work))
        list(execution.on_threads(low_powers, [(arrays, *one, powers[2:]) for one in pieces]))
        value = polynomials.coefficients(_DEGREE) @ _POWERS @ powers
        value = value.sum(axis=1) if problem.need.kind is Kind.TRACE else value
        yield Outcome(value, 8 * problem.weight * polynomials.error(_DEGREE), "bound", _DEGREE)

    return Candidate(run, work, 2 * matrix.nbytes + 96.0 * matrix.n, "bound", _DEGREE)
