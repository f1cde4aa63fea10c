"""The diagonal of exp(A) for a graph, with each entry accurate relative to itself."""

import dataclasses

import numpy as np

from fastdiag.approximation import bounds, fitting
from fastdiag.approximation.enclosure import Enclosure
from fastdiag.approximation.series import Series
from fastdiag.core.limits import EPS
from fastdiag.planning import planner, similarity
from fastdiag.planning.plan import Plan
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem

_LARGEST_EXPONENT = 600.0  # beyond it the scaled moments of a small entry underflow
_ROUNDING_ROOM = 1e6  # empirical: the absolute error stays below this times eps times max exp
_FREE_OF_CANCELLATION = ("sweep", "ball")


def solve(problem: Problem) -> tuple[str, Outcome]:
    """The outcome's scale is set so that it meets the tolerance if every entry does."""
    stated, relative = _restated(problem)
    if relative is None:
        return _by_least_value(stated)
    if attempt := _dense_attempt(problem, stated):
        return attempt
    method, outcome = planner.solve(stated, _FREE_OF_CANCELLATION)
    info = {**outcome.info, "relative_error": relative}
    return method, outcome.but(error=relative * outcome.scale, info=info)


def plan(problem: Problem) -> Plan:
    stated, relative = _restated(problem)
    if relative is None:
        return similarity.plan(stated)
    return planner.plan(stated, _FREE_OF_CANCELLATION)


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
    if not planner.least_work(dense) < planner.least_work(taylor, _FREE_OF_CANCELLATION) / 4:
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
