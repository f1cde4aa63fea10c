"""The `dense` method: LAPACK on a small matrix, and f of each entry of a diagonal one."""

import dataclasses

import numpy as np

from fastdiag.errors import NO_ENTRIES, Unsuitable
from fastdiag.matrix.operator import Operator
from fastdiag.matrix.stored import stored_matrix
from fastdiag.methods.dense import diagonal, general, hermitian
from fastdiag.methods.offer import Offer, Outcome
from fastdiag.problem import Problem


def offer(problem: Problem, ceiling: float) -> Offer:
    """Every call asks here first, so the price looks at no entry of A."""
    problem.require("trace", "diagonal", "entries", "funm", "apply")
    matrix = problem.matrix
    if isinstance(matrix, Operator):
        if problem.quantity not in ("trace", "apply"):
            raise Unsuitable(NO_ENTRIES)
    elif matrix.nnz <= matrix.n and not matrix.offsets.any():
        return Offer(None, *diagonal.price(problem), "bound", lambda _: diagonal.solve(problem))
    work, memory = (hermitian if matrix.hermitian else general).price(problem)
    if isinstance(matrix, Operator):
        work += matrix.n * (20.0 * matrix.nnz + 2e5)
        memory += 6.0 * matrix.dtype.itemsize * matrix.n**2
    return Offer(None, work, memory, "bound", lambda budget: _solve(problem, budget))


def _solve(problem: Problem, budget: float) -> Outcome:
    matrix, info = problem.matrix, {}
    if isinstance(matrix, Operator):
        array = matrix.multiply(np.identity(matrix.n))
        stored = stored_matrix(array, matrix.precision)
        if matrix.precision:
            stored.defect += matrix.precision * np.linalg.norm(array, 2)
        problem = Problem(
            problem.quantity, stored, problem.functions, problem.options, vectors=problem.vectors
        )
        info = {"matvecs": matrix.n}
    if problem.matrix.hermitian:
        return dataclasses.replace(hermitian.solve(problem), info=info)
    return dataclasses.replace(general.solve(problem, budget), info=info)
