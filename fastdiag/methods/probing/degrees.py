"""The driver of the estimators whose error follows from the degree alone."""

import dataclasses
import functools

import numpy as np

from fastdiag.approximation import settling
from fastdiag.approximation.candidates import candidate_degrees
from fastdiag.methods.offer import Offer, polynomial_offer
from fastdiag.methods.probing.lanczos import LANES
from fastdiag.methods.probing.partition import Partition
from fastdiag.methods.probing.quadrature import Goal
from fastdiag.methods.probing.sampler import Sampler
from fastdiag.methods.probing.statistics import Round
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.runtime.prices import price

_SAFETY = 2  # empirical: the errors of probing fall less evenly than those of quadrature
_AT_REST = 1e-3  # empirical: of the change that the series allows
_FACTOR = 2.2  # the theorem's 2, and room for rounding


class ByDegree:
    """An estimator at the degree that its bound asks for, or at rising ones until it settles.

    The paper's bound holds for any signs, so it covers the bias and the noise of a split.
    """

    name: str
    split = random = False

    def __init__(self, problem: Problem, ceiling: float) -> None:
        self.problem, self.sampler = problem, Sampler(problem, ceiling, self.name)
        samples = problem.options.samples
        self.samples = samples if self.random and isinstance(samples, int) else 1
        self.price = functools.cache(self._price)
        problem.matrix.require_entries()

    def estimate(self, partition: Partition, goal: Goal, budget: float) -> Round:
        raise NotImplementedError

    def offer(self) -> Offer:
        problem, approximation = self.problem, self.sampler.approximation
        if problem.options.degree is not None or not problem.matrix.hermitian:
            approximation = problem.approximation  # declines if there is none
        if approximation is not None:
            offer = polynomial_offer(problem, self.price, self._bounded, _FACTOR)
            affordable = offer.error_kind == "bound" and offer.work <= problem.options.max_work
            if affordable or problem.options.degree is not None:
                return dataclasses.replace(offer, error_kind=self._kind())
        # The adaptive stop cannot be priced, so it is the last resort of the planner.
        degree = 8 if approximation is None else problem.degree() // 2 + 1
        work, memory = self.price(degree)
        return Offer(degree, work, memory, "estimate", self._adaptive, anytime=True, doubtful=True)

    def _kind(self) -> str:
        kind = self.problem.approximation.error_kind
        return "confidence" if self.random and kind == "bound" else kind

    def _price(self, degree: int) -> tuple[float, float]:
        sampler = self.sampler
        (parts,), (setup,) = sampler.partitioner.predict(np.array([degree]))
        blocks = np.ceil(parts * self.samples / LANES)
        masks = price(scalar=blocks * self.split * 30 * self.problem.matrix.n)
        return setup + masks + blocks * sampler.block_work(sampler.steps(degree)), sampler.memory

    def _round(self, degree: int, scale: np.ndarray | None, budget: float) -> tuple[Round, dict]:
        sampler = self.sampler
        partition = sampler.partitioner.build(degree)
        assert partition is not None
        sampler.spent += sampler.partitioner.predict(np.array([degree]))[1][0]
        tolerance = self.problem.tolerance(sampler.scale if scale is None else scale)
        goal = sampler.goal(degree, tolerance, known=scale is not None)
        found = self.estimate(partition, goal, budget)
        counts = {"parts": len(found.counts), "probes": int(found.counts.sum())}
        return found, counts | {"matvecs": sampler.matvecs}

    def _bounded(self, degree: int) -> Outcome:
        found, info = self._round(degree, None, self.problem.options.max_work)
        error = self._bound(found, degree)
        return Outcome(found.value, error, np.abs(found.value), self._kind(), degree, info)

    def _bound(self, found: Round, degree: int) -> np.ndarray:
        error = self.problem.approximation.error(int(min(degree, found.degree)))
        return 2 * self.problem.matrix.n * error + found.rounding

    def _unseen(self, degrees: list[int], changes: np.ndarray) -> np.ndarray:
        """What is yet to come where the values have not moved as the series says that they may."""
        approximation, n = self.sampler.approximation, self.problem.matrix.n
        if approximation is None:
            return np.where(changes.any(axis=0), 0, np.inf)
        sizes = n * np.abs(approximation.coefficients(approximation.last_degree + degrees[-1] + 1))
        passed, ahead = sizes[:, degrees[-3] + 1 : degrees[-1] + 1], sizes[:, degrees[-1] + 1 :]
        moved = changes.max(axis=0) > _AT_REST * passed.max(axis=1)
        return np.where(moved, 0, 2 * ahead.max(axis=1))

    def _adaptive(self, budget: float) -> Outcome:
        """The paper's stop on consecutive candidate degrees, with the changes still to come."""
        values: list[np.ndarray] = []
        degrees = self._candidates()
        for degree in degrees:
            if values and self.price(degree)[0] > budget - self.sampler.spent:
                break
            found, info = self._round(degree, np.abs(values[-1]) if values else None, budget)
            values.append(found.value)
            error = np.full(len(found.value), np.inf)
            if info["parts"] == self.problem.matrix.n and not self.split:
                error[:] = 0  # each probe is a single row
            elif len(values) >= 3:
                earlier, change = changes = np.abs(np.diff(values[-3:], axis=0))
                # With random signs, one change may be small by luck.
                change = np.maximum(change, earlier / (2 if self.random else 8))
                error = _SAFETY * settling.remaining(change, earlier)
                error += self._unseen(degrees[: len(values)], changes * (changes > found.bias))
            settled = (error <= found.bias).all()
            error = error + found.bias
            if self.sampler.approximation is not None:
                error = np.minimum(error, self._bound(found, degree))
            cause = (
                "" if settled else "a higher degree is beyond max_work; raise it, or loosen rtol"
            )
            outcome = Outcome(
                found.value, error, np.abs(found.value), "estimate", degree, info, cause
            )
            if settled or self.problem.accepts(outcome):
                break
        return outcome

    def _candidates(self) -> list[int]:
        """The appendix's, but far enough apart to differ: degrees 2j and 2j + 1 often do not."""
        problem = self.problem
        accuracy = problem.tolerance(self.sampler.scale) / (2 * problem.matrix.n)
        proposed = sorted(
            degree
            for function, wanted in zip(problem.functions, accuracy, strict=True)
            for degree in candidate_degrees(problem.matrix, function, wanted)
        )
        degrees = [min(proposed[0], 2)]
        while degrees[-1] < 2 * problem.matrix.n or len(degrees) < 3:
            least = max(degrees[-1] + 2, int(1.4 * degrees[-1]))
            degrees.append(next((k for k in proposed if least <= k <= 1.5 * least), least))
        return degrees
