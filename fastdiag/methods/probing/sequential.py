"""Draw samples until the interval is narrow enough, or a better estimator takes over."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastdiag.approximation.polynomial import Approximation
from fastdiag.methods.probing import statistics
from fastdiag.methods.probing.lanczos import LANES
from fastdiag.methods.probing.partition import Partition
from fastdiag.methods.probing.quadrature import Goal
from fastdiag.methods.probing.sampler import QUADRATURE_SHARE, Sampler
from fastdiag.methods.probing.statistics import FEWEST_SAMPLES, FEWEST_SIGNS, Estimate, Round
from fastdiag.quantities.outcome import Outcome

BEST_EFFORT = 2e10  # operations spent on a tolerance that is out of reach
QUANTILE = 3.1  # deviations that an interval is expected to take, with room to spare
_FEWEST_PROBES = 32
_MOST_GROWTH = 8
_MOST_PROBES = 2**20  # of one round


def first_samples(parts: int | np.ndarray) -> np.ndarray:
    return FEWEST_SAMPLES * np.ceil(_FEWEST_PROBES / FEWEST_SAMPLES / parts)


class Sample:
    """The rounds of samples on one partition. With a `basis`, its forms are added exactly.

    So is the trace of a `control`, a polynomial that the forms leave out. A fixed number of
    `samples` makes one round only.
    """

    def __init__(
        self,
        sampler: Sampler,
        partition: Partition,
        samples: int | None = None,
        basis: np.ndarray | None = None,
        control: tuple[Approximation, Round] | None = None,
    ) -> None:
        self.sampler, self.partition, self.samples, self.basis = sampler, partition, samples, basis
        self.control = control[0] if control else None
        self._exact = control[1] if control else None
        self._runner = sampler.runner(partition, basis=basis, control=self.control)
        self.continuous = (
            len(partition.sizes) == 1 and FEWEST_SAMPLES <= (samples or 0) < FEWEST_SIGNS
        )
        self._rounds: list[Round] = []

    def start(self, goal: Goal, budget: float) -> "Sample":
        """The first round, in place of any earlier ones."""
        self._rounds, sampler = [], self.sampler
        if self.basis is not None:
            rank = len(self.basis)
            own = goal._replace(relative=QUADRATURE_SHARE * sampler.problem.options.rtol / 2)
            own = own._replace(ceiling=np.full(len(goal.floor), np.inf))
            self._exact = sampler.round(self._runner, np.ones(rank, int), False, own, budget)
            if np.isinf(goal.ceiling).all():  # the probes need little accuracy of their own
                share = own.relative * np.abs(self._exact.value) / len(self.partition.parts)
                goal = goal._replace(floor=np.maximum(goal.floor, share))
        sizes = self.partition.sizes
        counts = np.full(len(sizes), self.samples or first_samples(len(sizes)), dtype=int)
        # The form of a single row does not vary.
        self._draw(counts if self.samples else np.where(sizes == 1, 1, counts), goal, budget)
        return self

    def extend(self, target: np.ndarray, goal: Goal, budget: float) -> None:
        """A round in which each part has samples in proportion to its deviation."""
        wanted = min(self._missing_probes(target), _MOST_GROWTH * self.probes, _MOST_PROBES)
        seen = np.hypot.reduce([one.deviations for one in self._rounds], axis=0)
        shares = (seen / np.maximum(seen.sum(axis=1), 1e-300)[:, None]).max(axis=0)
        shares = shares + shares.mean() / 2 + 1e-300  # a deviation may be small by luck
        counts = LANES * np.ceil(wanted * (shares / shares.sum()) / LANES).astype(int)
        self._draw(np.where(self.partition.sizes == 1, 1, counts), goal, budget)

    def _draw(self, counts: np.ndarray, goal: Goal, budget: float) -> None:
        drawn = self.sampler.round(self._runner, counts, True, goal, budget, self.continuous)
        self._rounds.append(drawn)
        self.probes = sum(int(one.counts.sum()) for one in self._rounds)
        self.estimate = statistics.combine(self._rounds)
        totals = sum(one.counts for one in self._rounds)
        if not self.continuous and ((totals < FEWEST_SIGNS) & (self.partition.sizes > 1)).any():
            still = self.estimate.deviation <= self.estimate.rounding
            self.estimate = self.estimate._replace(
                spread=np.where(still, np.inf, self.estimate.spread)
            )
        if self._exact is not None:
            self.estimate = self.estimate.plus(self._exact)

    def _missing_probes(self, target: np.ndarray) -> float:
        estimate = self.estimate
        room = np.maximum(target - estimate.bias, target / 4)
        with np.errstate(all="ignore"):
            growth = np.nan_to_num((QUANTILE * estimate.deviation / room) ** 2, posinf=1e200).max()
        return self.probes * float(np.clip(growth - 1, 0.5, 1e200))

    def work_to(self, target: np.ndarray) -> float:
        """Of the samples that would bring the error down to `target`."""
        if self.samples:
            return np.inf
        blocks = np.maximum(
            self._missing_probes(target) / LANES, np.count_nonzero(self.partition.sizes > 1)
        )
        return blocks * self.sampler.block_work(self.sampler.steps(self.partition.degree))

    def outcome(self, cause: str = "") -> Outcome:
        estimate, parts = self.estimate, len(self.partition.sizes)
        info = {"parts": parts, "probes": self.probes, "matvecs": self.sampler.matvecs}
        scale, degree = np.abs(estimate.value), self.partition.degree
        return Outcome(estimate.value, estimate.error, scale, "confidence", degree, info, cause)


class Upgrade(NamedTuple):
    """A better estimator: the work to meet the target with it, and how to make its sample."""

    work: float
    make: Callable[[], Sample | None]


Ladder = Callable[[Sample, np.ndarray], Upgrade | None]


def pursue(sample: Sample, ladder: Ladder, budget: float) -> tuple[Sample, str]:
    """Go on from a sample that has started. Returns the last one, and why it may fall short."""
    sampler, problem, cause = sample.sampler, sample.sampler.problem, ""
    restarts = 2
    while np.isfinite(sample.estimate.value).all():
        estimate = sample.estimate
        tolerance = problem.tolerance(np.abs(estimate.value))
        target = np.maximum(tolerance, 4 * estimate.rounding)
        if not restarts:  # quadrature has not settled within the steps that it may take
            target = np.maximum(target, 2 * estimate.bias)
        if (estimate.error <= target).all():
            return sample, cause or _unsettled(estimate, tolerance)
        if (needed := _cheapest(sample, ladder, target)[0]) > budget - sampler.spent:
            cause = _beyond(needed + sampler.spent, estimate)
            # A budget below max_work is the price of another method, which now takes over.
            budget = min(budget, BEST_EFFORT) if budget >= problem.options.max_work else 0
            while _cheapest(sample, ladder, target)[0] > budget - sampler.spent:
                target = np.maximum(1.5 * target, 1e-9 * np.minimum(estimate.error, 1e300))
                if (target >= np.minimum(estimate.error, 1e300)).all():
                    return sample, cause
        upgrade = _cheapest(sample, ladder, target)[1]
        if upgrade is not None:
            better = upgrade.make()
            if better is not None:
                sample = better.start(sampler.goal(better.partition.degree, target, True), budget)
            continue
        goal = sampler.goal(sample.partition.degree, target, True)
        if (estimate.bias > 0.6 * target).any() and restarts:
            sample, restarts = sample.start(goal, budget), restarts - 1
        else:
            sample.extend(target, goal, budget)
    return sample, cause


def _cheapest(sample: Sample, ladder: Ladder, target: np.ndarray) -> tuple[float, Upgrade | None]:
    more, upgrade = sample.work_to(target), ladder(sample, target)
    return (more, None) if upgrade is None or more <= upgrade.work else (upgrade.work, upgrade)


def _beyond(work: float, estimate: Estimate) -> str:
    if (np.abs(estimate.value) <= estimate.error).any():
        return "the value cannot be told from 0 within max_work; pass atol, or raise max_work"
    if np.isinf(work):
        return "that is all that these samples give; raise samples, or loosen rtol"
    return beyond(work)


def beyond(work: float) -> str:
    return f"it would take about {work:.1g} operations; raise max_work, or loosen rtol"


def _unsettled(estimate: Estimate, tolerance: np.ndarray) -> str:
    if (estimate.bias > np.maximum(4 * estimate.rounding, tolerance / 2)).any():
        return "quadrature does not settle within max_work; raise it, or loosen rtol"
    return ""
