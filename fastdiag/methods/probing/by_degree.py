"""Three probing estimators of tr f(A), whose error follows from a polynomial degree k alone.

They are from the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024). The n rows are partitioned so
that p(A)_ij = 0 for all rows i != j of a part P and all polynomials p of degree k. Let 1_P be the
indicator vector of P, and Delta_P the rows on which the entries p(A)_ii for i in P depend. Each
estimator is a sum over the parts, of quadratic forms that `Sampler` evaluates, as by quadrature:

    full              1_P^T f(A) 1_P
    split             1_P^T f(A[Delta_P, Delta_P]) 1_P
    stochastic split  the same with Rademacher vectors on P, so that the entries left out may cancel

Each is exact for such a p. So for any f, |sum - tr f(A)| <= 2 n max |f - p| on the numerical range,
times 1 + sqrt(2) unless A is Hermitian. The bound holds for any signs, so it covers both the bias
and the noise of the last estimator.
"""

import functools
from collections.abc import Iterator

import numpy as np

from fastdiag.approximation import settling
from fastdiag.candidates import Budget, Candidate, polynomial_candidate
from fastdiag.core import Staged, safety
from fastdiag.pattern.partition import partition, predict
from fastdiag.quantities import Outcome, Problem
from fastdiag.runtime import cost
from fastdiag.sampling import LANES, Sampler, sampler_for
from fastdiag.sampling.statistics import Round

# Tuned: the value has stagnated if it moved by less than this share of what the series allows.
_STAGNATION = 1e-3
_FACTOR = 2.2  # the 2 of the bound, and a margin for rounding


def estimate(problem: Problem, split: bool = False, random: bool = False) -> Staged[Candidate]:
    """The candidate for the full estimator, or with `split` and `random` for the other two.

    It runs at the degree that the bound asks for, or at the caller's. If there is no bound, or it
    is too expensive, it runs at rising degrees until the value has converged. That can stop within
    any budget (`anytime`), but may miss the tolerance (`unlikely`). Lower bounds on the work are
    yielded first, for the planner.
    """
    sampler = yield from sampler_for(problem)
    probing = _Probing(sampler, split, random)
    options, approximation = problem.options, sampler.approximation
    if options.degree is not None or not problem.matrix.hermitian:
        approximation = problem.approximation  # raises Unsuitable if there is none
    if approximation is not None:
        bounded = polynomial_candidate(
            problem, probing.costs, probing.bounded, _FACTOR, sharpens=False
        )
        affordable = bounded.error_kind == "bound" and bounded.work <= options.max_work
        if options.degree is not None or affordable:
            return bounded._replace(error_kind=probing.error_kind)
    degree = 8 if approximation is None else problem.degree() // 2 + 1
    work, memory = probing.costs(degree)
    return Candidate(
        probing.adaptive, work, memory, "estimate", degree, anytime=True, unlikely=True
    )


class _Probing:
    """One of the three estimators, at any degree."""

    def __init__(self, sampler: Sampler, split: bool, random: bool) -> None:
        self._sampler, self._problem = sampler, sampler.problem
        self._split, self._random = split, random
        samples, self._n = self._problem.options.samples, self._problem.matrix.n
        self._samples = samples if random and isinstance(samples, int) else 1
        self._predict = functools.partial(predict, self._problem.matrix.pattern)

    @property
    def error_kind(self) -> str:
        kind = self._problem.approximation.error_kind
        return "confidence" if self._random and kind == "bound" else kind

    def costs(self, degree: int) -> tuple[float, float]:
        """The work, with that of the partition, and the memory at this degree."""
        sampler = self._sampler
        (parts,), (setup,) = self._predict(np.array([degree]))
        # A block holds `LANES` vectors. If split, it first marks the rows Delta_P of each.
        masks = cost(scalar=30 * self._n) if self._split else 0
        blocks = np.ceil(parts * self._samples / LANES)
        return setup + blocks * (masks + sampler.block_work(sampler.steps(degree))), sampler.memory

    def _sum(self, degree: int, tolerance: np.ndarray | None = None) -> tuple[Round, dict]:
        """The estimator at this degree, and the counts for the result's `info`."""
        sampler, parts = self._sampler, partition(self._problem.matrix.pattern, degree)
        assert parts is not None
        sampler.spent += self._predict(np.array([degree]))[1][0]
        counts = np.full(len(parts.sizes), self._samples)
        runner = sampler.runner(parts, self._split)
        total = sampler.round(runner, counts, self._random, sampler.goal(degree, tolerance))
        info = {"parts": len(counts), "probes": int(counts.sum()), "matvecs": sampler.matvecs}
        return total, info

    def bounded(self, degree: int) -> Outcome:
        """The estimator at this degree, with the a priori bound as its error."""
        total, info = self._sum(degree)
        return Outcome(total.value, self._bound(total, degree), self.error_kind, degree, info)

    def _bound(self, total: Round, degree: int) -> np.ndarray:
        """The bound 2 n ||(f - p)(A)|| for the series p of f up to degree k, plus rounding.

        Both the partition and the quadrature are exact up to k, so this covers the errors of both.
        It is infinite if there is no polynomial.
        """
        if self._sampler.approximation is None:
            return np.full(len(total.value), np.inf)
        error = self._problem.approximation.error(int(min(degree, total.degree)))
        return 2 * self._n * error + total.rounding

    def adaptive(self, budget: Budget) -> Iterator[Outcome]:
        """Raise the degree until the changes of the value meet the tolerance.

        The paper stops when the values at two consecutive degrees agree to the tolerance. This
        also counts the changes that are still to come.
        If the budget ends first, only the a priori bound is reported.
        """
        values, degrees, tolerance = list[np.ndarray](), [2], None
        while True:
            degree = degrees[-1]
            total, info = self._sum(degree, tolerance)
            values.append(total.value)
            error = np.full(len(total.value), np.inf)
            if info["parts"] == self._n and not self._split:
                error[:] = 0  # each probe is a single row
            elif len(values) >= 3:
                error = self._remaining(degrees, np.abs(np.diff(values[-3:], axis=0)), total.bias)
            converged, error = (error <= total.bias).all(), error + total.bias
            error = np.minimum(error, self._bound(total, degree))
            cause = "a higher degree is beyond max_work; raise it, or loosen rtol"
            outcome = Outcome(
                total.value, error, "estimate", degree, info, "" if converged else cause
            )
            exhausted = degree >= 2 * self._n and len(values) >= 3
            if converged or exhausted or self._problem.is_met_by(outcome):
                break
            tolerance = self._problem.tolerance_at(outcome.scale)
            degrees.append(max(degree + 2, int(1.4 * degree)))  # 2j and 2j + 1 often agree
            if not budget.allows(self._sampler.spent + self.costs(degrees[-1])[0]):
                # Early changes show nothing of an eigenvalue near a singularity of f.
                outcome = outcome.but(error=self._bound(total, degree))
                break
        yield outcome

    def _remaining(self, degrees: list[int], changes: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """An estimate of the error, by extrapolating the last two `changes` of the value.

        Changes within the quadrature's `noise`, or far below the terms of the series that were
        passed, may be stagnation and not convergence. Then 2 n times the largest coefficient still
        ahead is added. Without a series, changes within the noise give an infinite error.
        """
        earlier, change = changes
        change = np.maximum(change, earlier / (2 if self._random else 8))  # it may be small by luck
        error = safety.SETTLING * settling.remaining(change, earlier)
        moves = np.where(changes <= noise, 0.0, changes)
        if (approximation := self._sampler.approximation) is None:
            return np.where(moves.any(axis=0), error, np.inf)
        coefficients = approximation.coefficients(approximation.last_degree + degrees[-1] + 1)
        sizes = self._n * np.abs(coefficients)
        passed, ahead = sizes[:, degrees[-3] + 1 : degrees[-1] + 1], sizes[:, degrees[-1] + 1 :]
        moved = moves.max(axis=0) > _STAGNATION * passed.max(axis=1)
        return error + np.where(moved, 0, 2 * ahead.max(axis=1))
