"""f of a diagonal matrix of any size, which is f of each entry."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation.dense import AN_EIGENVALUE, at_eigenvalues, check_promise, play
from fastdiag.candidates import Candidate
from fastdiag.core import EPS, Staged, Unsuitable
from fastdiag.methods.dense import reading
from fastdiag.quantities import Outcome, Problem, magnitudes
from fastdiag.runtime import cost
from fastdiag.scalar.function import Function


def estimate(problem: Problem) -> Staged[Candidate]:
    matrix, count = problem.matrix, len(problem.functions)
    if matrix.nnz > matrix.n or matrix.offsets.any():
        raise Unsuitable("A is not diagonal")
    numbers, outputs = float(matrix.n) * count, problem.need.size(1) * count
    yield (work := cost(calls=50, scalar=30 * numbers + 3 * outputs))
    memory = matrix.dtype.itemsize * (12 * numbers + outputs)
    return Candidate(lambda budget: _run(problem), work, memory, "bound")


def _run(problem: Problem) -> Iterator[Outcome]:
    matrix = problem.matrix
    points = matrix.csr.diagonal().real if matrix.hermitian else matrix.csr.diagonal()
    check_promise(problem.options.spectrum, points, matrix.defect)
    values = np.array([_values(function, points, matrix.defect) for function in problem.functions])
    pairs = zip(problem.functions, values, strict=True)
    errors = np.array([_errors(function, points, row, matrix.defect) for function, row in pairs])
    value, error = problem.need.ask(_Source(problem, values, errors))
    yield Outcome(value, error, "bound", entry_errors=errors[0] if value is values else None)


class _Source(NamedTuple):
    """The value and the error of each need, from those of the diagonal."""

    problem: Problem
    values: np.ndarray
    errors: np.ndarray

    def trace(self) -> tuple:
        summing = (np.log2(self.values.shape[1]) + 16) * EPS  # NumPy adds in pairs
        return self.values.sum(axis=1), (self.errors + summing * np.abs(self.values)).sum(axis=1)

    def diagonal(self) -> tuple:
        return self.values, self.errors.max(axis=1)

    def entries(self) -> tuple:
        need = self.problem.need
        value = np.where(need.rows == need.cols, self.values[:, need.rows], 0)
        return value.astype(self._dtype), self.errors[:, need.rows].max(axis=1)

    def whole(self) -> tuple:
        return [sp.csr_array(sp.diags_array(self.values[0]), dtype=self._dtype)], self.errors.max(
            axis=1
        )

    def products(self) -> tuple:
        vectors = self.problem.need.vectors
        products = self.values.astype(self._dtype)[:, :, None] * vectors
        return products, magnitudes(self.errors[:, :, None] * vectors)

    @property
    def _dtype(self) -> np.dtype:
        return np.result_type(self.values, self.problem.matrix.dtype)


def _values(function: Function, points: np.ndarray, defect: float) -> np.ndarray:
    if not np.iscomplexobj(points):
        return reading.real_if_possible(at_eigenvalues(function, points, defect, AN_EIGENVALUE))
    if function.cut:  # complex arithmetic would pick a side of the cut in silence
        function.finite(points[points.imag == 0].real, AN_EIGENVALUE)
    return function.finite(points, AN_EIGENVALUE)


def _errors(
    function: Function, points: np.ndarray, values: np.ndarray, defect: float
) -> np.ndarray:
    """The rounding of f, and that of its argument, as in e^(tx)."""
    moved = play(function, points, values, 8 * EPS * np.abs(points) * function.named + defect)
    return 8 * EPS * np.abs(values) + np.where(np.isfinite(moved), moved, np.abs(values))
