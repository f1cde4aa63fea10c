"""The diagonal of exp(A) for a graph, with each entry accurate relative to itself."""

import dataclasses

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation import bounds, fitting, ritz
from fastdiag.approximation.enclosure import Enclosure
from fastdiag.approximation.series import Series
from fastdiag.core.limits import EPS
from fastdiag.matrix.stored import stored_matrix
from fastdiag.methods import dominant
from fastdiag.planning import planner, similarity
from fastdiag.planning.plan import Plan
from fastdiag.quantities.diagonal import Centrality, Diagonal
from fastdiag.quantities.entries import Entries
from fastdiag.quantities.outcome import Outcome, magnitudes
from fastdiag.quantities.problem import Problem

_LARGEST_EXPONENT = 600.0  # beyond it the scaled moments of a small entry underflow
_ROUNDING_ROOM = 1e6  # empirical: the absolute error stays below this times eps times max exp
_FREE_OF_CANCELLATION = ("sweep", "ball")
_ON_ROWS = ("ball", "krylov")
_WORTH_DEFLATING = 15  # rounds that the sure way must cost
_PATIENCE = 4  # rounds that leave most rows as they were


def solve(problem: Problem) -> tuple[str, Outcome]:
    """The outcome's scale is set so that it meets the tolerance if every entry does."""
    if problem.quantity.normalized:
        return _normalized(problem)
    stated, relative = _restated(problem)
    if relative is not None and (attempt := _dense_attempt(problem, stated)):
        return attempt
    sure = _sure_work(stated, relative)
    if _deflates(problem, sure) and (outcome := _by_deflation(problem, stated, relative, sure)):
        return "deflated", outcome
    if relative is None:
        return _by_least_value(stated)
    method, outcome = planner.solve(stated, _FREE_OF_CANCELLATION)
    info = {**outcome.info, "relative_error": relative}
    return method, outcome.but(error=relative * outcome.scale, info=info)


def plan(problem: Problem) -> Plan:
    stated, relative = _restated(problem)
    if _deflates(problem, _sure_work(stated, relative)):
        return planner.plan(problem.about(problem.matrix, method="deflated"))
    if relative is None:
        return similarity.plan(stated)
    return planner.plan(stated, _FREE_OF_CANCELLATION)


def _sure_work(stated: Problem, relative: float | None) -> float:
    """Of the methods that serve every graph, if deflation is a rival."""
    if stated.options.method != "auto" or not dominant.suits(stated):
        return 0.0
    return planner.least_work(stated, _FREE_OF_CANCELLATION + ("dense",) * (relative is None))


def _deflates(problem: Problem, sure: float) -> bool:
    if (
        not (problem.matrix.hermitian and problem.matrix.stored)
        or problem.options.degree is not None
    ):
        return False
    fits = dominant.memory(problem, 32) <= problem.options.max_memory
    forced = problem.options.method == "deflated"
    return fits and (
        forced or bool(sure) and sure > _WORTH_DEFLATING * dominant.round_work(problem)
    )


def _by_deflation(
    problem: Problem, stated: Problem, relative: float | None, sure: float
) -> Outcome | None:
    """Rows far from all hubs take the sure way. None if that is cheaper for all rows."""
    options, every = problem.options, slice(None)
    found, stalled = dominant.Deflation(problem, every, every), 0
    budget, before = min(sure / 4 or np.inf, options.max_work), np.inf
    while True:
        errors = found.errors + found.floors
        left = np.flatnonzero(~(errors <= np.maximum(options.atol, options.rtol * found.value)))
        if not len(left) or not np.isfinite(errors).all():
            return _judged(problem, found.outcome(), errors)
        rows = dataclasses.replace(stated, quantity=Entries(stated.matrix, left, left))
        work = planner.least_work(rows, _ON_ROWS) if sure else np.inf
        stalled = stalled + 1 if len(left) > 0.8 * before else 0
        if work <= 2 * found.work or stalled > _PATIENCE or not found.can_grow(min(budget, work)):
            break
        before = len(left)
        found.grow()
    if work >= sure > 0 and np.isfinite(sure):
        return None
    if np.isinf(work):
        cause = f"{len(left)} nodes are too far from the hubs for max_work; raise it, or pass atol"
        return _judged(problem, found.outcome(cause), errors)
    exact = planner.solve(rows, _ON_ROWS)[1]
    found.value[left] = exact.value[0].real
    errors[left] = exact.error[0] if relative is None else relative * found.value[left]
    return _judged(problem, found.outcome(), errors)


def _judged(problem: Problem, outcome: Outcome, errors: np.ndarray) -> Outcome:
    """With the scale at which the largest error fares as the worst entry does."""
    options, value = problem.options, outcome.value[0]
    ratios = errors / np.maximum(value - errors, value * EPS)
    worst = np.max(errors / value, where=errors > options.atol, initial=0)
    scale = errors.max(keepdims=True) / worst if worst else outcome.scale
    info = {**outcome.info, "relative_error": float(ratios.max())}
    return outcome.but(error=errors.max(keepdims=True), scale=scale, info=info)


def _normalized(problem: Problem) -> tuple[str, Outcome]:
    matrix, options = problem.matrix, problem.options
    top, doubt = ritz.largest(matrix, options.rtol / 20, options.max_work)
    if top < _LARGEST_EXPONENT:
        plain, factor = Centrality(matrix, None, False), np.exp(-top)
        inner = problem.about(
            matrix, plain, rtol=0.8 * options.rtol, atol=0.8 * options.atol / factor
        )
        method, outcome = solve(inner)
    else:
        shifted = stored_matrix(matrix.csr - top * sp.eye_array(matrix.n))
        spectrum = options.spectrum and tuple(np.subtract(options.spectrum, top))
        inner = problem.about(
            shifted, Diagonal(shifted), rtol=0.8 * options.rtol, spectrum=spectrum
        )
        (method, outcome), factor = similarity.solve(inner), 1.0
    value, info = factor * outcome.value, dict(outcome.info)
    doubt = float(np.expm1(doubt))
    error = factor * outcome.error + doubt * magnitudes(value)
    if doubt > options.rtol / 5:
        cause = "max_work ends the search for the largest eigenvalue; raise it, or loosen rtol"
        outcome = outcome.but(cause=outcome.cause or cause)
    own = info.get("relative_error", np.inf)
    info["relative_error"] = own + doubt
    ratio = outcome.error / outcome.scale + doubt
    kind = (
        "estimate"
        if outcome.error_kind == "bound" and matrix.n > ritz.FEW_ROWS
        else outcome.error_kind
    )
    return method, outcome.but(
        value=value, error=error, scale=error / ratio, error_kind=kind, info=info
    )


def _restated(problem: Problem) -> tuple[Problem, float | None]:
    """The problem that the methods get, and its relative error if that is known beforehand.

    An absolute tolerance that suits the least possible entry is cheapest, as long as rounding
    allows it. That entry is exp(min A[i, i]), for Hermitian A and for A without negative entries.
    """
    options, stored = problem.options, problem.matrix.surrogate
    least = stored.csr.diagonal().real.min(initial=_LARGEST_EXPONENT)
    atol = max(options.atol, options.rtol * float(np.exp(least)))
    absolute = problem.about(problem.matrix, rtol=0, atol=atol)
    harmless = np.log(max(atol, 1e-300) / (_ROUNDING_ROOM * EPS))
    if (
        stored.survey.gershgorin[1] <= harmless
        or options.method not in ("auto", *_FREE_OF_CANCELLATION)
        or stored.is_complex
        or (stored.csr.data < 0).any()
    ):
        return absolute, None
    radius = bounds.scaled_gershgorin(stored)[1]
    if not harmless < radius < _LARGEST_EXPONENT:
        return absolute, None
    return _by_taylor_series(problem, radius)


def _by_least_value(problem: Problem) -> tuple[str, Outcome]:
    method, outcome = similarity.solve(problem)
    least = outcome.scale if outcome.overflows else np.abs(outcome.value).min(axis=1)
    info = {**outcome.info, "relative_error": float(outcome.error[0] / least[0])}
    return method, outcome.but(scale=least, info=info)


def _dense_attempt(problem: Problem, taylor: Problem) -> tuple[str, Outcome] | None:
    """In a dense graph the entries are of like size, and LAPACK is quicker than a long series."""
    if problem.options.method != "auto" or problem.options.degree is not None:
        return None
    dense = problem.about(problem.matrix, method="dense")
    if (
        not planner.least_work(problem, ("dense",))
        < planner.least_work(taylor, _FREE_OF_CANCELLATION) / 4
    ):
        return None
    method, outcome = _by_least_value(dense)
    return (method, outcome) if problem.accepts(outcome) else None


def _by_taylor_series(problem: Problem, radius: float) -> tuple[Problem, float]:
    """For A without negative entries, with a spectral radius of at most r.

    Nothing cancels, so rounding is relative. If A is symmetric, entry i is the mean of exp over a
    measure on [-r, r] with moments m_k >= 0, and m_k <= r^(k - j) m_j for even j <= k. So the
    relative tail is at most that of exp(r), over the even terms of exp(r) that are kept. For other
    A the tail is at most that of exp(r), and each entry is at least 1.
    """
    matrix, options = problem.matrix, problem.options
    terms = np.cumprod(np.append(1.0, radius / np.arange(1, 3 * radius + 60)))
    tails = np.append(np.cumsum(terms[:0:-1])[::-1], 0) + terms[-1]
    steps = np.arange(len(terms))
    kept = np.cumsum(terms * (steps % 2 == 0)) if matrix.hermitian else 1
    rounding = EPS * (steps + 1) * (matrix.surrogate.longest_line + 8) + EPS * matrix.n
    errors = tails / kept + rounding + 2 * matrix.defect
    goal = max(options.rtol, options.atol / terms.sum(), 1.1 * errors.min())
    degree = int(np.argmax(errors <= goal)) if options.degree is None else options.degree
    disc = Enclosure(0.0, radius, 0.0, True, radius, np.inf)
    taylor = fitting.with_rounding(matrix, disc, [Series(terms, float(terms[-1]), True)])
    stated = problem.about(matrix, degree=degree, spectrum=None)
    error = float(errors[min(degree, len(errors) - 1)])
    return dataclasses.replace(stated, polynomials=taylor), error
