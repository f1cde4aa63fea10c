"""The paper's trace estimators whose error follows from the degree k alone.

No polynomial of degree k couples two rows of a part P of the partition. So for those, each of these
sums over the parts is the trace, and for any f it is within 2n times the best such polynomial's
error:

    full              1_P^T f(A) 1_P
    split             1_P^T f(A[Delta_P, Delta_P]) 1_P, where Delta_P unites the delta sets of P
    stochastic split  the same with Rademacher vectors on P, so that the entries left out may cancel

The bound holds for any signs, so it covers both the bias and the noise of the last.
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

_AT_REST = 1e-3  # tuned: of the change that the series allows
_FACTOR = 2.2  # the theorem's 2, and room for rounding


def estimate(problem: Problem, split: bool = False, random: bool = False) -> Staged[Candidate]:
    """At the degree that the bound asks for, or at rising ones until the value settles."""
    probing = _Probing((sampler := (yield from sampler_for(problem))), split, random)
    options, approximation = problem.options, sampler.approximation
    if options.degree is not None or not problem.matrix.hermitian:
        approximation = problem.approximation  # it declines if there is none
    if approximation is not None:
        bounded = polynomial_candidate(
            problem, probing.costs, probing.bounded, _FACTOR, sharpens=False
        )
        if (
            options.degree is not None
            or bounded.error_kind == "bound"
            and bounded.work <= options.max_work
        ):
            return bounded._replace(error_kind=probing.error_kind)
    degree = 8 if approximation is None else problem.degree() // 2 + 1
    return Candidate(
        probing.adaptive, *probing.costs(degree), "estimate", degree, anytime=True, unlikely=True
    )


class _Probing:
    def __init__(self, sampler: Sampler, split: bool, random: bool) -> None:
        self._sampler, self._problem, self._split, self._random = (
            sampler,
            sampler.problem,
            split,
            random,
        )
        samples, self._n = self._problem.options.samples, self._problem.matrix.n
        self._samples = samples if random and isinstance(samples, int) else 1
        self._predict = functools.partial(predict, self._problem.matrix.pattern)

    @property
    def error_kind(self) -> str:
        kind = self._problem.approximation.error_kind
        return "confidence" if self._random and kind == "bound" else kind

    def costs(self, degree: int) -> tuple[float, float]:
        sampler, ((parts,), (setup,)) = self._sampler, self._predict(np.array([degree]))
        masks = cost(scalar=30 * self._n) if self._split else 0
        blocks = np.ceil(parts * self._samples / LANES)
        return setup + blocks * (masks + sampler.block_work(sampler.steps(degree))), sampler.memory

    def _sum(self, degree: int, tolerance: np.ndarray | None = None) -> tuple[Round, dict]:
        """The estimator itself, and its counts."""
        sampler, parts = self._sampler, partition(self._problem.matrix.pattern, degree)
        assert parts is not None
        sampler.spent += self._predict(np.array([degree]))[1][0]
        counts, runner = (
            np.full(len(parts.sizes), self._samples),
            sampler.runner(parts, self._split),
        )
        found = sampler.round(runner, counts, self._random, sampler.goal(degree, tolerance))
        return found, {
            "parts": len(counts),
            "probes": int(counts.sum()),
            "matvecs": sampler.matvecs,
        }

    def bounded(self, degree: int) -> Outcome:
        found, info = self._sum(degree)
        return Outcome(found.value, self._bound(found, degree), self.error_kind, degree, info)

    def _bound(self, found: Round, degree: int) -> np.ndarray:
        return (
            2 * self._n * self._problem.approximation.error(int(min(degree, found.degree)))
            + found.rounding
        )

    def adaptive(self, budget: Budget) -> Iterator[Outcome]:
        """The paper's stop on consecutive degrees, with the changes that are still to come."""
        values, degrees, tolerance = list[np.ndarray](), [2], None
        for degree in degrees:
            found, info = self._sum(degree, tolerance)
            values.append(found.value)
            error = np.full(len(found.value), np.inf)
            if info["parts"] == self._n and not self._split:
                error[:] = 0  # each probe is a single row
            elif len(values) >= 3:
                error = self._remaining(degrees, np.abs(np.diff(values[-3:], axis=0)), found.bias)
            settled, error = (error <= found.bias).all(), error + found.bias
            if self._sampler.approximation is not None:
                error = np.minimum(error, self._bound(found, degree))
            cause = (
                "" if settled else "a higher degree is beyond max_work; raise it, or loosen rtol"
            )
            outcome = Outcome(found.value, error, "estimate", degree, info, cause)
            higher = max(degree + 2, int(1.4 * degree))  # degrees 2j and 2j + 1 often agree
            further = (degree < 2 * self._n or len(values) < 3) and not settled
            if further and not self._problem.is_met_by(outcome):
                tolerance = self._problem.tolerance_at(outcome.scale)
                degrees += (
                    [higher] if budget.allows(self._sampler.spent + self.costs(higher)[0]) else []
                )
        yield outcome

    def _remaining(self, degrees: list[int], changes: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The error that the last two changes suggest, or that the series still holds in store."""
        earlier, change = changes
        change = np.maximum(
            change, earlier / (2 if self._random else 8)
        )  # one may be small by luck
        error, moves = (
            safety.SETTLING * settling.remaining(change, earlier),
            changes * (changes > noise),
        )
        if (approximation := self._sampler.approximation) is None:
            return np.where(moves.any(axis=0), error, np.inf)
        sizes = self._n * np.abs(
            approximation.coefficients(approximation.last_degree + degrees[-1] + 1)
        )
        passed, ahead = sizes[:, degrees[-3] + 1 : degrees[-1] + 1], sizes[:, degrees[-1] + 1 :]
        moved = moves.max(axis=0) > _AT_REST * passed.max(axis=1)
        return error + np.where(moved, 0, 2 * ahead.max(axis=1))
