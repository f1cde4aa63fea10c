"""Hutchinson's estimator of a trace: the mean of v* f(A) v over Rademacher vectors v.

Three things lower its variance: vectors that each live on one part of a partition, the deflation of
a basis, and a control variate. Each has levels, and a method says which refinement is next.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fastdiag.approximation import Approximation
from fastdiag.pattern.partition import Partition
from fastdiag.quantities import Outcome
from fastdiag.sampling import statistics
from fastdiag.sampling.batched_lanczos import LANES
from fastdiag.sampling.monte_carlo import Step
from fastdiag.sampling.quadrature import Goal
from fastdiag.sampling.sampler import MOST_STEPS, QUADRATURE_SHARE, Sampler
from fastdiag.sampling.statistics import FEWEST_SAMPLES, FEWEST_SIGNS, Round

QUANTILE = 3.1  # standard deviations that an interval is expected to take, with room to spare
_FEWEST_PROBES = 32
_MOST_GROWTH = 8
_MOST_PROBES = 2**20  # of one round
_PATIENCE = 4  # times the usual steps of quadrature, after which a sure method may take over
_RESTARTS = 3


def first_samples(parts: int | np.ndarray) -> np.ndarray:
    """How many samples each of so many parts gets in the first round."""
    return FEWEST_SAMPLES * np.ceil(_FEWEST_PROBES / FEWEST_SAMPLES / parts)


class Sample:
    """The rounds of samples on one partition. With a `basis`, its forms are added exactly.

    So is the trace of a `control` polynomial, which the forms leave out. A fixed number of
    `samples` makes one round only.
    """

    def __init__(
        self,
        sampler: Sampler,
        partition: Partition,
        samples: int | None = None,
        basis: np.ndarray | None = None,
        control: tuple[Approximation, Outcome] | None = None,
    ) -> None:
        self.sampler, self.partition, self.samples, self.basis = sampler, partition, samples, basis
        self.degree = partition.degree
        self._exact: tuple = 0.0, 0.0, 0.0  # a value, its error, and the rounding in that
        if control is not None:
            self.degree, exact = control[0].last_degree, control[1]
            self._exact = exact.value, exact.error, exact.error
        self._runner = sampler.runner(partition, basis=basis, control=control and control[0])
        self.continuous = (
            len(partition.sizes) == 1 and FEWEST_SAMPLES <= (samples or 0) < FEWEST_SIGNS
        )
        self._rounds: list[Round] = []

    def start(self, goal: Goal) -> "Sample":
        """Draw the first round, in the place of any earlier ones."""
        self._rounds, sampler, sizes = [], self.sampler, self.partition.sizes
        if self.basis is not None:
            relative = QUADRATURE_SHARE * sampler.problem.options.rtol / 2
            own = goal._replace(relative=relative, ceiling=np.full(len(goal.floor), np.inf))
            self._exact = sampler.round(self._runner, np.ones(len(self.basis), int), False, own)[:3]
            if np.isinf(goal.ceiling).all():  # the probes need little accuracy of their own
                share = relative * np.abs(self._exact[0]) / len(self.partition.parts)
                goal = goal._replace(floor=np.maximum(goal.floor, share))
        counts = np.full(len(sizes), self.samples or first_samples(len(sizes)), dtype=int)
        # The form of a single row does not vary.
        self._draw(counts if self.samples else np.where(sizes == 1, 1, counts), goal)
        return self

    def extend(self, target: np.ndarray, goal: Goal) -> None:
        """Draw a round in which each part has samples in proportion to its standard deviation."""
        wanted = min(self._missing_probes(target), _MOST_GROWTH * self.probes, _MOST_PROBES)
        seen = np.hypot.reduce([one.deviations for one in self._rounds], axis=0)
        shares = (seen / np.maximum(seen.sum(axis=1), 1e-300)[:, None]).max(axis=0)
        shares = shares + shares.mean() / 2 + 1e-300  # a deviation may be small by luck
        counts = LANES * np.ceil(wanted * (shares / shares.sum()) / LANES).astype(int)
        self._draw(np.where(self.partition.sizes == 1, 1, counts), goal)

    def _draw(self, counts: np.ndarray, goal: Goal) -> None:
        self._rounds.append(self.sampler.round(self._runner, counts, True, goal, self.continuous))
        totals, estimate = sum(one.counts for one in self._rounds), statistics.combine(self._rounds)
        if not self.continuous and ((totals < FEWEST_SIGNS) & (self.partition.sizes > 1)).any():
            still = estimate.deviation <= estimate.rounding
            estimate = estimate._replace(spread=np.where(still, np.inf, estimate.spread))
        self.probes, self.estimate = int(np.sum(totals)), estimate.plus(*self._exact)

    def _missing_probes(self, target: np.ndarray) -> float:
        room = np.maximum(target - self.estimate.bias, target / 4)
        growth = np.nan_to_num((QUANTILE * self.estimate.deviation / room) ** 2, posinf=1e200).max()
        return self.probes * float(np.clip(growth - 1, 0.5, 1e200))

    def work_to(self, target: np.ndarray) -> float:
        """The work of the samples that would bring the error down to `target`."""
        if self.samples:
            return np.inf
        varying = int(np.count_nonzero(self.partition.sizes > 1))
        blocks = max(self._missing_probes(target) / LANES, varying)
        return blocks * self.sampler.block_work(self.sampler.steps(self.partition.degree))

    def outcome(self) -> Outcome:
        parts, estimate = len(self.partition.sizes), self.estimate
        info = {"parts": parts, "probes": self.probes, "matvecs": self.sampler.matvecs}
        return Outcome(estimate.value, estimate.error, "confidence", self.degree, info)


class Refinement(NamedTuple):
    """A finer level: the work to meet the target with it, and how to make its sample."""

    work: float
    make: Callable[[], Sample | None]


class Hutchinson:
    """The estimator that draws more samples, or moves to a finer level if that is cheaper."""

    def __init__(
        self, sample: Sample, refine: Callable[[Sample, np.ndarray], Refinement | None]
    ) -> None:
        self.sample, self._refine, self._restarts = sample, refine, _RESTARTS
        sample.start(self._goal(None))

    @property
    def spent(self) -> float:
        return self.sample.sampler.spent

    @property
    def floor(self) -> np.ndarray:
        estimate = self.sample.estimate
        return np.maximum(4 * estimate.rounding, 0 if self._restarts else 2 * estimate.bias)

    def outcome(self) -> Outcome:
        estimate = self.sample.estimate
        unsettled = (estimate.bias > np.maximum(4 * estimate.rounding, estimate.error / 3)).any()
        cause = "quadrature does not settle within max_work; raise it, or loosen rtol"
        return self.sample.outcome().but(cause=cause if unsettled else "")

    def step_to(self, target: np.ndarray) -> Step:
        work, finer = self.sample.work_to(target), self._refine(self.sample, target)
        if finer is not None and finer.work < work:
            return Step(finer.work, partial(self._move_to, finer, target))
        return Step(work, partial(self._draw, target))

    def _move_to(self, finer: Refinement, target: np.ndarray) -> None:
        if (sample := finer.make()) is not None:
            self.sample = sample
            sample.start(self._goal(target))

    def _draw(self, target: np.ndarray) -> None:
        """Draw more samples, or start again if the quadrature of the first has been too rough."""
        if self._restarts and (self.sample.estimate.bias > 0.6 * target).any():
            self._restarts -= 1
            self.sample.start(self._goal(target))
        else:
            self.sample.extend(target, self._goal(target))

    def _goal(self, target: np.ndarray | None) -> Goal:
        sampler, degree = self.sample.sampler, self.sample.partition.degree
        most = MOST_STEPS if self.sample.samples else _PATIENCE * max(sampler.steps(degree), 50)
        return sampler.goal(degree, target)._replace(most_steps=min(int(most), MOST_STEPS))
