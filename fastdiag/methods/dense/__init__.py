"""The `dense` method: LAPACK on a small matrix, and f of each entry of a diagonal one."""

from collections.abc import Iterator

import numpy as np

from fastdiag.candidates import Candidate
from fastdiag.core import Staged, Unsuitable
from fastdiag.core.errors import NO_ENTRIES
from fastdiag.matrix.stored import stored_matrix
from fastdiag.methods.dense import diagonal, general, hermitian, tiny
from fastdiag.quantities import Kind, Outcome, Problem
from fastdiag.runtime import cost


def estimate(problem: Problem) -> Staged[Candidate]:
    """The cost looks at no entry of A. An operator is applied to the identity."""
    matrix = problem.matrix
    work, memory = (hermitian if matrix.hermitian else general).costs(problem)
    if not matrix.has_entries:
        if problem.need.kind in (Kind.ENTRIES, Kind.WHOLE):
            raise Unsuitable(NO_ENTRIES)
        work += matrix.n * cost(scalar=matrix.nnz, calls=10)
        memory += 6.0 * matrix.dtype.itemsize * matrix.n**2
    yield work
    return Candidate(lambda budget: outcomes(problem), work, memory, "bound")


def of_nothing(problem: Problem) -> Staged[Candidate]:
    """A need that has no numbers, or is f(A) times 0."""
    yield 0.0
    errors = np.zeros(len(problem.functions))
    outcome = Outcome(problem.need.zeros(len(errors)), errors, "bound", scale=errors)
    return Candidate(lambda budget: [outcome], 0.0, 0.0, "bound")


def outcomes(problem: Problem) -> Iterator[Outcome]:
    matrix = problem.matrix
    if not matrix.has_entries:
        array = matrix.multiply(np.identity(matrix.n))
        stored = stored_matrix(array, precision=matrix.precision)
        if matrix.precision:
            stored.defect += matrix.precision * np.linalg.norm(array, 2)
        problem = problem.about(stored)
    return (hermitian if problem.matrix.hermitian else general).run(problem)
