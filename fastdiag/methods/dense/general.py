"""f of a matrix that is not Hermitian, by scipy, whose result never goes unchecked.

A polynomial on a proven enclosure gives a bound. Without one, `scatter` gives an estimate.
"""

import contextlib

import numpy as np

from fastdiag.approximation.dense import checked_function
from fastdiag.core.errors import Unsuitable
from fastdiag.core.limits import EPS
from fastdiag.methods.dense import reading
from fastdiag.methods.dense.scatter import estimated_function
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.runtime.prices import price

_MODEST_DEGREE = 600  # above it the polynomial costs more than the estimate
_MOST_WORK = 1e11  # that a polynomial of a high degree may add to the price


def cost(problem: Problem) -> tuple[float, float]:
    """Work and memory. scipy's general `funm` loops in Python."""
    n, matrix = float(problem.matrix.n), problem.matrix
    size = np.abs(matrix.surrogate.survey.gershgorin).max() if matrix.has_entries else 0
    work, squarings = 0.0, np.log2(1 + size / 16)
    for function in problem.functions:
        entire = function.dense and not function.cut and not function.poles
        work += price(blas=(50 + 4 * squarings if entire else 250) * n**3 * matrix.real_terms)
        work += price(calls=400, scalar=(500 if function.dense else 5000) * n**2)
    outputs = len(problem.functions) * problem.need.vectors.size
    memory = 16 * (18 + 2 * len(problem.functions)) * n**2 + 80 * outputs
    return work + price(blas=n * outputs), memory


def solve(problem: Problem, budget: float) -> Outcome:
    array = problem.matrix.csr.toarray()
    try:
        degree = problem.approximation.degree_for(0.0)
    except Unsuitable:
        return _estimated(problem, array)
    if degree > _MODEST_DEGREE:
        estimated = _estimated(problem, array)
        if problem.accepts(estimated) or degree * len(array) ** 3 > min(budget, _MOST_WORK):
            return estimated
        return min(_bounded(problem, array, degree), estimated, key=_largest_error)
    bounded = _bounded(problem, array, degree)
    if problem.accepts(bounded):
        return bounded
    try:  # a loose enclosure may have raised the polynomial's rounding above the tolerance
        return min(bounded, _estimated(problem, array), key=_largest_error)
    except ValueError:
        return bounded


def _largest_error(outcome: Outcome) -> float:
    return float(outcome.error.max())


def _bounded(problem: Problem, array: np.ndarray, degree: int) -> Outcome:
    approximation, columns = problem.approximation, np.arange(len(array))
    values, errors, diagonals = [], [], []
    for index, function in enumerate(problem.functions):
        whole, error = checked_function(
            function, array, False, approximation, degree, columns, index
        )
        values.append(problem.need.read(whole))
        errors.append(problem.need.gathered(error + len(array) * EPS * np.abs(whole)))
        diagonals.append(whole.diagonal().copy())
    kind = approximation.error_kind
    return reading.outcome(problem, np.array(values), np.array(errors), kind, np.array(diagonals))


def _estimated(problem: Problem, array: np.ndarray) -> Outcome:
    """By the norm of A, and if that is too coarse, by its entries."""
    if problem.matrix.defect:
        return _by_scatter(problem, array, entrywise=False)
    try:
        first = _by_scatter(problem, array, entrywise=False)
    except ValueError:
        return _by_scatter(problem, array, entrywise=True)
    if not problem.accepts(first):
        with contextlib.suppress(ValueError):
            return min(first, _by_scatter(problem, array, entrywise=True), key=_largest_error)
    return first


def _by_scatter(problem: Problem, array: np.ndarray, entrywise: bool) -> Outcome:
    def size(whole: np.ndarray) -> float:
        # Rounding in the other bases spreads over all entries, so one entry says too little.
        read = whole if problem.need.listed else problem.need.read(whole)
        return float(np.abs(read).max())

    values, errors, diagonals, cause = [], [], [], ""
    for function in problem.functions:
        whole, error = estimated_function(
            function, array, size, reading.AN_EIGENVALUE, problem.matrix.defect, entrywise
        )
        values.append(problem.need.read(whole))
        errors.append(error + problem.need.gathered(len(array) * EPS * np.abs(whole)))
        diagonals.append(whole.diagonal().copy())
        if error > 1e-9 * np.abs(whole).max():
            cause = "f(A) is sensitive to rounding or does not exist, as A is far from normal"
    outcome = reading.outcome(
        problem, np.array(values), np.array(errors), "estimate", np.array(diagonals)
    )
    return outcome.but(cause=cause and f"{cause}; {problem.advice(problem.reduced(outcome))}")
