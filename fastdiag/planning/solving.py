"""A `Problem` to its `Result`, with a warning if it misses the tolerance, or to its `Plan`."""

import contextvars
import sys
import warnings

import numpy as np

from fastdiag.core.errors import ConvergenceWarning, Unsuitable
from fastdiag.core.result import Result
from fastdiag.methods.dense import tiny
from fastdiag.planning import centrality, similarity, spectra
from fastdiag.planning.plan import Plan
from fastdiag.quantities.base import V
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import threads

# A list here takes the shortfalls of this thread's calls, which the filters of `warnings` cannot.
shortfalls: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "shortfalls", default=None
)


def plan(problem: Problem) -> Plan:
    if problem.need.is_empty:
        return Plan("dense", None, 0.0, 0.0, "bound")
    if known := problem.matrix.moments:
        return Plan("moments", known.degree, 0.0, 0.0, "confidence" if known.samples else "bound")
    with threads.serial_blas(), np.errstate(all="ignore"):
        return (centrality if problem.quantity.relative else similarity).plan(problem)


def solve(problem: Problem[V]) -> Result[V]:
    if found := tiny.attempt(problem):
        return _result(problem, "dense", problem.reduced(found), True)
    with threads.serial_blas(), np.errstate(all="ignore"):
        method, found = _found(problem)
        outcome, options = problem.reduced(found), problem.options
    if outcome.overflows:
        names = ", ".join(function.name for function in problem.functions)
        raise ValueError(f"the result overflows for f = {names}: it is beyond double precision")
    tolerance = np.maximum(options.atol, options.rtol * outcome.scale)
    converged = bool((outcome.error <= tolerance).all())
    if not converged and options.degree is None:
        _warn(_shortfall(problem, method, outcome, tolerance))
    return _result(problem, method, outcome, converged)


def _result(problem: Problem[V], method: str, outcome: Outcome, converged: bool) -> Result[V]:
    info = dict(outcome.info)
    if problem.matrix.products:  # it has seen those of intake and planning too
        info["matvecs"] = max(info.get("matvecs", 0), problem.matrix.products)
    value = problem.quantity.present(outcome.value if problem.several else outcome.value[0])
    error = np.array(outcome.error, dtype=float) if problem.several else float(outcome.error[0])
    degree = None if outcome.degree is None else int(outcome.degree)
    return Result(value, error, outcome.error_kind, converged, method, degree, info)


def _found(problem: Problem) -> tuple[str, Outcome]:
    if problem.need.is_empty:
        zeros = np.zeros(len(problem.functions))
        return "dense", Outcome(problem.need.zeros(len(zeros)), zeros, zeros, "bound", None)
    if known := problem.matrix.moments:
        return "moments", spectra.answer(problem, known)
    try:
        return (centrality if problem.quantity.relative else similarity).solve(problem)
    except ValueError as refusal:
        if isinstance(problem.fitted, Unsuitable):
            raise problem.quantity.blame(refusal) from None
        raise


def _shortfall(problem: Problem, method: str, outcome: Outcome, tolerance: np.ndarray) -> str:
    """The warning for the function that misses its tolerance by the largest factor."""
    with np.errstate(all="ignore"):
        misses = np.where(outcome.error <= tolerance, 0, outcome.error / tolerance)
    worst = int(misses.argmax())
    error = float(outcome.error[worst])
    cause = outcome.cause or f"rounding sets this floor; {problem.advice(outcome)}"
    return (
        f"the error {error:.2g} of method {method!r} for f = {problem.functions[worst].name} "
        f"misses the tolerance {tolerance[worst]:.2g}: {cause}"
    )


def _warn(message: str) -> None:
    """A `ConvergenceWarning` that points at the caller's line."""
    if (listener := shortfalls.get()) is not None:
        return listener.append(message)
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("fastdiag."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ConvergenceWarning, stacklevel=level)
