"""The `direct` method: log det A from the pivots of a banded or a sparse factorisation."""

import numpy as np

from fastdiag.approximation import bounds
from fastdiag.approximation.dense import check_promise
from fastdiag.approximation.named import NAMED
from fastdiag.core.errors import Unsuitable
from fastdiag.core.limits import EPS
from fastdiag.matrix.base import Matrix
from fastdiag.methods.direct import factors, pricing
from fastdiag.methods.offer import Offer, Outbid
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem

_PROBES = 2


def offer(problem: Problem, ceiling: float) -> Offer:
    matrix, options = problem.matrix, problem.options
    if not problem.need.summed or problem.functions != (NAMED["log"],):
        raise Unsuitable("it serves only the trace of log, which is logdet")
    matrix.require_entries()
    if not matrix.hermitian:
        raise Unsuitable("it needs a Hermitian A")
    choice = pricing.least(matrix)
    if choice.work > ceiling:
        raise Outbid
    if choice.work <= options.max_work and choice.memory <= options.max_memory:
        choice = pricing.cheapest(matrix, options.max_memory)
    kind = "bound" if _lower_bound(problem) > 0 else "estimate"
    remedy = 'use method="stochastic-split"'
    return Offer(None, choice.work, choice.memory, kind, lambda _: _solve(problem, choice), remedy)


def _lower_bound(problem: Problem) -> float:
    promised = problem.options.spectrum[0] if problem.options.spectrum else -np.inf
    return max(bounds.gershgorin(problem.matrix.surrogate)[0], promised)


def _solve(problem: Problem, choice: pricing.Choice) -> Outcome:
    matrix = problem.matrix
    diagonal = matrix.csr.diagonal().real
    if diagonal.min() <= 0:
        raise factors.not_definite(
            f"its diagonal holds {diagonal.min():g}, in row {diagonal.argmin()}"
        )
    if choice.bandwidth is None:
        factor = factors.sparse(matrix.csr, diagonal)
    else:
        factor = factors.banded(matrix.csr, choice.bandwidth, choice.place)
    check_promise(problem.options.spectrum, np.array([factor.pivots.min(), diagonal.max()]), 0.0)
    logarithms = np.log(factor.pivots)
    value = np.array([logarithms.sum()])
    rounding = EPS * ((np.log2(matrix.n) + 16) * np.abs(logarithms).sum() + 2 * matrix.n)

    # det(A + E) = det(A) det(I + A^-1 E), and the eigenvalues of A^-1 E are at most this:
    low = _lower_bound(problem)
    relative = np.inf
    if low > 0:
        relative = factor.backward * diagonal.max() / low + _skew(matrix, matrix.defect / low)
    error = matrix.n * relative / (1 - relative) + rounding if relative < 0.5 else np.inf
    outcome = Outcome(value, np.array([error]), np.abs(value), "bound", None, {"fill": factor.size})
    if not problem.accepts(outcome):
        trace = _inverse_trace(matrix, diagonal, factor)
        skew = _skew(matrix, trace * matrix.defect / diagonal.min())
        estimate = factor.backward * trace + skew + rounding
        if 2 * estimate < error:
            return outcome.but(error=np.array([estimate]), error_kind="estimate")
    return outcome


def _skew(matrix: Matrix, size: float) -> float:
    """A real skew part has its eigenvalues in opposite pairs, so it acts only by its square."""
    return size if matrix.is_complex else min(size, size**2)


def _inverse_trace(matrix: Matrix, diagonal: np.ndarray, factor: factors.Factor) -> float:
    """A generous estimate of tr H^-1, where H is A scaled to a unit diagonal.

    To first order, a change E in H changes the logarithm of its determinant by at most that times
    the norm of |E|. A few probes see the bulk of the trace, and a step of inverse iteration sees
    the least eigenvalue, which they may miss. It also tells whether H is singular.
    """
    root = np.sqrt(diagonal)[:, None]
    probes = np.random.default_rng(0).standard_normal((matrix.n, _PROBES)).astype(matrix.dtype)
    with np.errstate(all="ignore"):
        once = root * factor.solve(root * probes)
        twice = root * factor.solve(root * (once / np.linalg.norm(once, axis=0)))
        lowest = twice / np.linalg.norm(twice, axis=0) / root
        # A's own Rayleigh quotient is free of the rounding errors of the factors.
        least = (lowest.conj() * matrix.multiply(lowest)).real.sum(axis=0).min()
    if not least > 2 * EPS * np.sqrt(matrix.surrogate.survey.longest_row + 4):
        raise factors.not_definite("it is singular up to rounding")
    return float(2 * (np.vdot(probes, once).real / _PROBES + 1 / least))
