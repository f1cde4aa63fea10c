"""Diagonal entries of exp(tA) by Taylor's series, where tA has no negative entry.

Nothing cancels, so rounding is relative to each entry, however much larger others are. Let r bound
the spectral radius. If A is symmetric, entry i is the mean of exp over a measure on [-r, r] with
moments m_k >= 0, and m_k <= r^(k - j) m_j for even j <= k. So the relative tail is at most that of
exp(r), over the even terms of exp(r) that are kept. For any other A, entry (i, i) of A^k is at most
r^k, so the tail is at most that of exp(r), and each entry of the exponential is at least 1.
"""

from collections.abc import Iterator

import numpy as np

from fastdiag.approximation import Approximation, Series
from fastdiag.candidates.records import Budget, Candidate, Estimate
from fastdiag.core import EPS, Staged, Unsuitable
from fastdiag.quantities import Kind, Outcome, Problem
from fastdiag.quantities.centrality import LARGEST_EXPONENT
from fastdiag.runtime import PLANNING_RETURN
from fastdiag.spectrum import Enclosure, gershgorin

_ROUNDING_ROOM = 1e6  # tuned: other series stay below this times eps times the largest exponential


def without_cancellation(estimate: Estimate) -> Estimate:
    """The method on Taylor's series, where the rounding of other series may block the tolerance."""

    def on_taylor_series(problem: Problem) -> Staged[Candidate]:
        matrix, need, rate = problem.matrix, problem.need, problem.functions[0].rate
        if not rate or rate.imag or matrix.is_complex or problem.spare is not None:
            raise Unsuitable("it needs the exponential of a real matrix")
        if need.kind is Kind.ENTRIES and need.offsets.any():
            raise Unsuitable("it needs entries on the diagonal")
        # The largest entry of a Hermitian exponential is never lost in rounding.
        exposed = need.relative or not matrix.hermitian or need.kind is Kind.ENTRIES
        stored, sign = matrix.surrogate, float(np.sign(rate.real))
        if not exposed or not (sign * stored.csr.data >= 0).all():
            raise Unsuitable("it needs a graph whose entries of exp(A) differ widely")
        harmless = np.log(problem.tolerance[0] / need.weight(2) / (_ROUNDING_ROOM * EPS) + 1e-300)
        radius = abs(rate) * max(map(abs, stored.survey.gershgorin))
        if radius > harmless:
            yield PLANNING_RETURN * 10 * stored.product_work
            radius = abs(rate) * (
                gershgorin.perron_bound(stored, sign, 1e-4) + 2 * gershgorin.slack(stored)
            )
        if not max(harmless, 0) < radius < LARGEST_EXPONENT:
            raise Unsuitable("Taylor's series would gain nothing")
        polynomial, relative = _series(problem, radius, rate.real)
        candidate = yield from estimate(problem.exactly(polynomial))

        def run(budget: Budget) -> Iterator[Outcome]:
            outcome = candidate.first_outcome(budget)
            errors = relative * np.abs(outcome.value[0])
            yield outcome.but(error=relative * outcome.scale, entry_errors=errors)

        return candidate._replace(run=run)

    return on_taylor_series


def _series(problem: Problem, radius: float, rate: float) -> tuple[Approximation, float]:
    """The polynomial of the least degree that meets the tolerance, and its relative error."""
    matrix, options = problem.matrix, problem.options
    terms = np.cumprod(np.append(1.0, radius / np.arange(1, 3 * radius + 60)))
    tails, steps = np.append(np.cumsum(terms[:0:-1])[::-1], 0) + terms[-1], np.arange(len(terms))
    kept = np.cumsum(np.where(steps % 2, 0, terms)) if matrix.hermitian else 1
    rounding = EPS * (steps + 1) * (matrix.surrogate.longest_line + 8) + EPS * matrix.n
    errors = tails / kept + rounding + 2 * abs(rate) * matrix.defect
    rtol = 0.0 if problem.quantity.has_own_scale else 0.9 * options.rtol
    goal = max(
        rtol, problem.tolerance[0] / problem.need.weight(2) / terms.sum(), 1.1 * errors.min()
    )
    degree = int(np.argmax(errors <= goal)) if options.degree is None else options.degree
    degree = min(degree, len(errors) - 1)
    disc = Enclosure(0.0, radius / abs(rate), 0.0, True, radius / abs(rate), np.inf)
    series = Series.of((terms * np.sign(rate) ** steps)[None, : degree + 1], tails[degree])
    return Approximation(matrix, disc, series), float(errors[degree])
