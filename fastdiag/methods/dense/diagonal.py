"""f of a diagonal matrix of any size, which is f of each entry."""

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation.dense import at_eigenvalues, check_promise, play
from fastdiag.approximation.function import Function
from fastdiag.approximation.series import EPS
from fastdiag.methods.dense import reading
from fastdiag.methods.offer import Outcome, magnitudes
from fastdiag.problem import Problem


def price(problem: Problem) -> tuple[float, float]:
    """Work and memory."""
    numbers = float(problem.matrix.n) * len(problem.functions)
    extra = problem.vectors.size + len(problem.rows)
    return 1e6 + 600 * numbers + 60.0 * extra, problem.matrix.dtype.itemsize * (8 * numbers + extra)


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
    if problem.quantity == "funm":
        whole = sp.csr_array(sp.diags(values[0]), dtype=np.result_type(values, matrix.dtype))
        return Outcome([whole], errors.max(axis=1), magnitudes(values), "bound", None)
    with np.errstate(over="ignore", invalid="ignore"):  # the caller reports an overflow
        value, error = _read(problem, values, errors)
    return reading.outcome(problem, value, error, "bound", values[0])


def _read(
    problem: Problem, values: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if problem.quantity == "trace":
        summing = (np.log2(problem.matrix.n) + 16) * EPS  # NumPy adds in pairs, above 128 numbers
        return values.sum(axis=1), (errors + summing * np.abs(values)).sum(axis=1)
    if problem.quantity == "diagonal":
        return values, errors.max(axis=1)
    if problem.quantity == "entries":
        value = np.where(problem.rows == problem.cols, values[:, problem.rows], 0)
        dtype = np.result_type(value, problem.matrix.dtype)
        return value.astype(dtype), errors[:, problem.rows].max(axis=1)
    vectors = problem.vectors.astype(np.result_type(problem.vectors, problem.matrix.dtype))
    return values[:, :, None] * vectors, magnitudes(errors[:, :, None] * vectors)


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
