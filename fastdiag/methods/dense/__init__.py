"""The `dense` method: LAPACK on a small matrix, and f of each entry of a diagonal one."""

import numpy as np

from fastdiag.matrix.stored import stored_matrix
from fastdiag.methods.dense import diagonal, general, hermitian
from fastdiag.methods.offer import Offer
from fastdiag.quantities.diagonal import Diagonal, Trace
from fastdiag.quantities.entries import Entries, Whole
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.quantities.products import Products
from fastdiag.runtime.prices import price


def offer(problem: Problem, ceiling: float) -> Offer:
    """Every call asks here first, so the price looks at no entry of A."""
    problem.require(Trace, Diagonal, Entries, Whole, Products)
    matrix = problem.matrix
    if not matrix.has_entries:
        if not problem.need.on_diagonal and not problem.need.vectors.size:
            matrix.require_entries()
    elif matrix.nnz <= matrix.n and not matrix.offsets.any():
        return Offer(None, *diagonal.cost(problem), "bound", lambda _: diagonal.solve(problem))
    work, memory = (hermitian if matrix.hermitian else general).cost(problem)
    if not matrix.has_entries:
        work += matrix.n * price(scalar=matrix.nnz, calls=10)
        memory += 6.0 * matrix.dtype.itemsize * matrix.n**2
    return Offer(None, work, memory, "bound", lambda budget: _solve(problem, budget))


def _solve(problem: Problem, budget: float) -> Outcome:
    matrix = problem.matrix
    if not matrix.has_entries:
        array = matrix.multiply(np.identity(matrix.n))
        stored = stored_matrix(array, matrix.precision)
        if matrix.precision:
            stored.defect += matrix.precision * np.linalg.norm(array, 2)
        problem = problem.about(stored)
    return hermitian.solve(problem) if problem.matrix.hermitian else general.solve(problem, budget)
