"""f of a diagonal matrix of any size, which is f of each entry."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation.dense import at_eigenvalues, check_promise, play
from fastdiag.core.limits import EPS
from fastdiag.methods.dense import reading
from fastdiag.quantities.outcome import Outcome, magnitudes
from fastdiag.quantities.problem import Problem
from fastdiag.runtime.prices import price
from fastdiag.scalar.function import Function


def cost(problem: Problem) -> tuple[float, float]:
    """Work and memory."""
    numbers = float(problem.matrix.n) * len(problem.functions)
    extra = (problem.need.vectors.size + len(problem.need.rows)) * len(problem.functions)
    work = price(calls=50, scalar=30 * numbers + 3 * extra)
    return work, problem.matrix.dtype.itemsize * (8 * numbers + extra)


def solve(problem: Problem) -> Outcome:
    matrix = problem.matrix
    points = matrix.csr.diagonal().real if matrix.hermitian else matrix.csr.diagonal()
    check_promise(problem.options.spectrum, points, matrix.defect)
    values = np.array([_values(function, points, matrix.defect) for function in problem.functions])
    errors = np.array(
        [
            _errors(function, points, row, matrix.defect)
            for function, row in zip(problem.functions, values, strict=True)
        ]
    )
    value, error = problem.need.ask(_Source(problem, values, errors))
    if problem.need.everything:
        return Outcome(value, error, magnitudes(values), "bound", None)
    return reading.outcome(problem, value, error, "bound", values)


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
        return reading.real_if_possible(
            at_eigenvalues(function, points, defect, reading.AN_EIGENVALUE)
        )
    if function.cut:  # complex arithmetic would pick a side of the cut in silence
        function.finite(points[points.imag == 0].real, reading.AN_EIGENVALUE)
    return function.finite(points, reading.AN_EIGENVALUE)


def _errors(
    function: Function, points: np.ndarray, values: np.ndarray, defect: float
) -> np.ndarray:
    """The rounding of f, and that of its argument, as in e^(tx)."""
    moved = play(function, points, values, 8 * EPS * np.abs(points) * function.named + defect)
    return 8 * EPS * np.abs(values) + np.where(np.isfinite(moved), moved, np.abs(values))
