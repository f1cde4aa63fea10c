"""Solve a `Problem`, and turn the method's outcome into a `Result` and perhaps a warning."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastdiag import restating, threads
from fastdiag.errors import ConvergenceWarning
from fastdiag.matrix.operator import Operator
from fastdiag.matrix.quasi_toeplitz import QuasiToeplitz
from fastdiag.matrix.toeplitz import Toeplitz, runs_of
from fastdiag.methods.offer import Outcome
from fastdiag.problem import Problem
from fastdiag.result import Result

Arrange = Callable[[Any], Any] | None


def answer(problem: Problem, several: bool = False, arrange: Arrange = None) -> Result:
    return report(problem, *solved(problem), several, arrange)


def report(
    problem: Problem, method: str, outcome: Outcome, several: bool = False, arrange: Arrange = None
) -> Result:
    """`several` keeps the axis of the functions; `arrange` gives the value its final form."""
    converged = outcome.meets(problem)
    if not converged and problem.options.degree is None:
        _warn(_shortfall(problem, method, outcome))
    value = outcome.value if several else outcome.value[0]
    error = np.array(outcome.error, dtype=float) if several else float(outcome.error[0])
    degree = None if outcome.degree is None else int(outcome.degree)
    value = arrange(value) if arrange else value
    return Result(value, error, outcome.error_kind, converged, method, degree, outcome.info)


def solved(problem: Problem) -> tuple[str, Outcome]:
    if problem.is_empty:
        zeros = np.zeros(len(problem.functions))
        return "dense", Outcome(_zero_value(problem), zeros, zeros, "bound", None)
    with threads.serial_blas(), np.errstate(all="ignore"):
        method, outcome = restating.solve(problem)
    if outcome.overflows:
        names = ", ".join(function.name for function in problem.functions)
        raise ValueError(f"the {problem.quantity} of f = {names} overflows; scale A or f down")
    if isinstance(problem.matrix, Operator):  # it has seen those of intake and planning too
        outcome.info["matvecs"] = max(outcome.info.get("matvecs", 0), problem.matrix.products)
    return method, outcome


def _zero_value(problem: Problem) -> Any:
    dtype = np.result_type(problem.matrix.dtype, problem.vectors.dtype)
    if problem.quantity == "toeplitz_funm":
        return [QuasiToeplitz(runs_of(Toeplitz({}, 0)))]
    if problem.quantity == "funm":
        return [sp.csr_array((0, 0), dtype=dtype)]
    shape = {"trace": (), "apply": problem.vectors.shape}.get(problem.quantity, (0,))
    return np.zeros((len(problem.functions), *shape), dtype)


def _shortfall(problem: Problem, method: str, outcome: Outcome) -> str:
    tolerance = problem.tolerance(outcome.scale)
    worst = int(np.argmax(~(outcome.error <= tolerance)))
    error, scale = outcome.error[worst], outcome.scale[worst]
    if outcome.cause:
        cause = outcome.cause
    elif scale <= 10 * error:
        cause = f"the value is 0 up to rounding, so no rtol can be met; pass atol={2 * error:.1g}"
    else:
        cause = f"rounding sets this floor; pass rtol={2 * error / scale:.1g} or a like atol"
    return (
        f"the error {error:.2g} of method {method!r} for f = {problem.functions[worst].name} "
        f"misses the tolerance {tolerance[worst]:.2g}: {cause}"
    )


def _warn(message: str) -> None:
    """A `ConvergenceWarning` that points at the caller's line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("fastdiag."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ConvergenceWarning, stacklevel=level)
