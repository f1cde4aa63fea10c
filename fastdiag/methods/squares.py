"""The diagonal or the trace of a polynomial of degree 4 in a Hermitian A, from the rows of A^2.

The polynomial is a Chebyshev series in B = (A - center) / capacity, whose spectrum lies in [-2, 2].
It is converted to powers of B. With b_i and r_i the rows i of B and B^2, the diagonals of B^2, B^3
and B^4 are r_i[i], <r_i, b_i> and <r_i, r_i>.

It serves only for control variates in Hutchinson's estimator. It stays cheap on graphs with hubs:
its work grows with the squares of the lengths of the rows, and that of the method `ball` with their
cubes.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from fastdiag.candidates import Budget, Candidate
from fastdiag.core import Staged, Unsuitable, safety
from fastdiag.core.csr import frozen
from fastdiag.quantities import Kind, Outcome, Problem
from fastdiag.runtime import cost, execution
from fastdiag_kernels.polynomial.squares import low_powers

_DEGREE = 4
# Row s holds the coefficients of 1, B, ..., B^4 in the Faber polynomial of an interval, which is
# F_s(B) = 2 T_s(B / 2) for s > 0.
_MONOMIAL_COEFFICIENTS = np.array(
    [[1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [-2, 0, 1, 0, 0], [0, -3, 0, 1, 0], [2, 0, -4, 0, 1]]
)


def estimate(problem: Problem) -> Staged[Candidate]:
    """Yield the work, and return the candidate, for polynomials of degree 4 on an interval."""
    matrix, polynomials = problem.matrix, problem.approximation
    if polynomials.last_degree != _DEGREE:
        raise Unsuitable(f"it serves only the degree {_DEGREE}")
    matrix.memory.require("the rows of the square of A", 16.0 * matrix.n)
    lengths = np.diff(matrix.csr.indptr) + 1.0
    terms = 2 * lengths @ lengths + 10 * matrix.nnz
    yield (work := cost(calls=500, scalar=matrix.real_terms * terms))

    def run(budget: Budget) -> Iterator[Outcome]:
        # Row k of `diagonals` becomes the diagonal of B^k.
        interval, diagonals = polynomials.enclosure, np.ones((_DEGREE + 1, matrix.n))
        B = frozen((matrix.csr - interval.center * sp.eye_array(matrix.n)) / interval.capacity)
        diagonals[1], arrays = B.diagonal().real, (B.indptr, B.indices, B.data)
        pieces = execution.ranges(matrix.n, execution.chunk_count(work))
        tasks = [(arrays, *rows, diagonals[2:]) for rows in pieces]
        list(execution.on_threads(low_powers, tasks))
        value = polynomials.coefficients(_DEGREE) @ _MONOMIAL_COEFFICIENTS @ diagonals
        value = value.sum(axis=1) if problem.need.kind is Kind.TRACE else value
        # `weight` turns the error of an entry into that of the result: it is n for a trace. The
        # safety factor allows for the larger rounding errors of the monomial basis.
        error = safety.MONOMIALS * problem.weight * polynomials.error(_DEGREE)
        yield Outcome(value, error, "estimate", _DEGREE)

    # Bytes: two copies of A while B is formed, and about twelve vectors.
    return Candidate(run, work, 2 * matrix.nbytes + 96.0 * matrix.n, "estimate", _DEGREE)
