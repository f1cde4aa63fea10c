"""Choose the degree k and the samples of each part, from the variance that they would leave."""

import bisect

import numpy as np

from fastdiag.methods.probing import statistics
from fastdiag.methods.probing.lanczos import LANES
from fastdiag.methods.probing.partition import Partition
from fastdiag.methods.probing.sampler import QUADRATURE_SHARE, Sampler
from fastdiag.methods.probing.sequential import (
    BEST_EFFORT,
    QUANTILE,
    Sample,
    Upgrade,
    first_samples,
)
from fastdiag.quantities.outcome import Outcome

_DEGREES = np.unique(np.append(np.arange(8), np.geomspace(8, 4096, 32).astype(int)))
_USUAL_DEVIATION = 0.3  # empirical, of what the coefficients suggest before any sample is seen
_PILOT_SHARE = 0.2  # of the predicted work, that a first look at a lower degree may cost
_FIRST_LOOK = 4  # times the work of the lowest degree
_SMALL_JOB = 3e8  # operations that need no such look


class Model:
    """For each degree that may be used, a rung: its parts, its price and its deviation."""

    def __init__(self, sampler: Sampler, samples: int | None) -> None:
        self.sampler, self.problem, self.samples = sampler, sampler.problem, samples
        fixed = 0 if sampler.partitioner.blind else self.problem.options.degree
        self.degrees = _DEGREES if fixed is None else np.array([fixed])
        self.parts, self.setup = sampler.partitioner.predict(self.degrees)
        self.deviations = _deviations(sampler, self.degrees, self.parts)
        self.first_round = float(self._work(samples or 1).min())

    def _work(self, samples: int | np.ndarray) -> np.ndarray:
        blocks = np.ceil(self.parts * samples / LANES)
        steps = np.array([self.sampler.steps(degree) for degree in self.degrees])
        return self.setup + blocks * self.sampler.block_work(steps)  # type: ignore[arg-type]

    def _partition(self, rung: int) -> Partition | None:
        """None, and the rung is out, if it has far more parts than its price allowed for."""
        sampler, degree = self.sampler, int(self.degrees[rung])
        most = int(4 * self.parts[rung]) + 16 if len(self.degrees) > 1 else None
        partition = sampler.partitioner.build(degree, most)
        sampler.spent += self.setup[rung]
        if partition is None:
            self.setup[rung:] = np.inf
        return partition

    def first_partition(self, rung: int) -> Partition:
        while (partition := self._partition(rung)) is None:
            rung //= 2
        return partition

    def by_deviation(
        self,
        target: np.ndarray,
        budget: float,
        seen: float | np.ndarray = _USUAL_DEVIATION,
        above: int = -1,
    ) -> tuple[int, float, int]:
        """The cheapest rung `above` a degree, its work, and the rung to look at first."""
        least = self.samples or np.where(
            self.parts < self.problem.matrix.n, first_samples(self.parts), 1
        )
        with np.errstate(all="ignore"):
            ratios = seen * self.deviations * QUANTILE / (1 - QUADRATURE_SHARE) / target[:, None]
            wanted = np.minimum(np.nan_to_num(ratios**2).max(axis=0), 1e100)
        works = self._work(np.maximum(wanted, least))
        if self.samples and len(self.degrees) > 1:
            works[wanted > self.samples] = np.inf
        elif self.samples:
            works = self._work(self.samples)
        works[self.degrees <= above] = np.inf
        rung = int(np.argmin(works))
        work = float(works[rung])
        allowed = _PILOT_SHARE * (work if work <= budget else min(budget, BEST_EFFORT))
        if above < 0:  # before any sample is seen, the prediction may be far too high
            allowed = min(allowed, _FIRST_LOOK * self._work(least)[0])
        looks = (self._work(least) <= allowed) & (self.degrees > above)
        looks[rung:] &= np.isinf(work)
        if work <= min(_SMALL_JOB, budget) or not looks.any() and work <= budget:
            return rung, work, rung
        return rung, work, int(np.flatnonzero(looks).max(initial=np.argmax(self.degrees > above)))

    def upgrade(self, sample: Sample, target: np.ndarray, budget: float) -> Upgrade | None:
        """The cheapest higher degree, as the deviation that has been seen predicts it."""
        degree, parts = sample.partition.degree, len(sample.partition.sizes)
        if degree == self.degrees[-1]:
            return None
        single = sample.estimate.deviation * np.sqrt(sample.probes / parts)
        seen = single[:, None] / self.deviations[:, self.degrees == degree]
        _, work, rung = self.by_deviation(target, budget, np.nan_to_num(seen, posinf=1), degree)

        def make() -> Sample | None:
            partition = self._partition(rung)
            return None if partition is None else Sample(self.sampler, partition, self.samples)

        return Upgrade(work, make)

    def by_bound(self, target: np.ndarray, budget: float) -> tuple[int, float, int]:
        """The cheapest rung, its work and its samples; if none is affordable, a best effort."""
        approximation, n = self.sampler.approximation, self.problem.matrix.n
        if approximation is None:
            return 0, float(self._work(self.samples or 1)[0]), self.samples or 1
        counts = (
            [self.samples] if self.samples else np.unique(np.geomspace(1, 2**40, 200).astype(int))
        )
        target = np.maximum(target, 4 * n * approximation.floor)

        def enough(degree: int, count: int) -> bool:
            bound = statistics.tail_bound(approximation, n, degree, count)
            return bool((bound <= (1 - 2 * QUADRATURE_SHARE) * target).all())

        for allowed in [budget] + [min(budget, BEST_EFFORT)] * 40:
            at = np.array(
                [bisect.bisect(counts, 0.5, key=lambda c: enough(k, c)) for k in self.degrees]
            )
            samples = np.append(counts, np.inf)[at]
            works = self._work(samples)
            rung = int(np.argmin(works))
            if works[rung] <= allowed:
                return rung, float(works[rung]), int(samples[rung])
            target = 3 * target
        return 0, float(self._work(counts[0])[0]), int(counts[0])

    def run_by_bound(self, budget: float) -> Outcome:
        sampler, scale = self.sampler, self.sampler.scale
        plans: dict[tuple[int, int], Outcome] = {}
        while len(plans) < 3:
            tolerance = self.problem.tolerance(scale)
            rung, work, samples = self.by_bound(tolerance, budget - sampler.spent)
            if plans and ((rung, samples) in plans or work > budget - sampler.spent):
                break
            partition = self.first_partition(rung)
            goal = sampler.goal(partition.degree, tolerance, known=bool(plans))
            sample = Sample(sampler, partition, samples).start(goal, budget)
            cause = "the variance bound asks for more; raise max_work or samples, or loosen rtol"
            found = plans[rung, samples] = self.with_tail_bound(sample, cause, observed=False)
            if self.problem.accepts(found):
                return found
            scale = np.maximum(found.scale - found.error, found.scale / 100)
        outcome = min(plans.values(), key=lambda outcome: outcome.error.max())
        return outcome.but(info={**outcome.info, "matvecs": sampler.matvecs})

    def with_tail_bound(self, sample: Sample, cause: str, observed: bool) -> Outcome:
        """The interval from the variance bound, in place of the observed one if it is better."""
        outcome, approximation = sample.outcome(cause), self.sampler.approximation
        n, partition = self.problem.matrix.n, sample.partition
        spread = sample.estimate.spread if observed else np.inf
        if len(partition.sizes) == n:
            spread = 0.0
        elif sample.continuous:  # the variance bound is for signs
            spread = sample.estimate.spread
        elif approximation is not None and (approximation.error_kind == "bound" or not observed):
            samples = sample.samples or statistics.FEWEST_SAMPLES
            bound = statistics.tail_bound(approximation, n, partition.degree, samples)
            spread = np.minimum(spread, bound)
            if approximation.error_kind != "bound":
                outcome = outcome.but(error_kind="estimate")
        return outcome.but(error=sample.estimate.bias + spread)


def _deviations(sampler: Sampler, degrees: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """For each function and degree, the deviation of the estimate from one sample a part.

    The entries that a degree leaves out have about the mean square of the rest of the series, and
    one in `parts` of them joins two rows of a part.
    """
    n, approximation = sampler.problem.matrix.n, sampler.approximation
    if approximation is None:
        rest = np.outer(sampler.scale / n, 1 / (1.0 + degrees))
    else:
        sizes = np.abs(approximation.coefficients(approximation.last_degree + 1))
        tails = np.hypot.accumulate(sizes[:, :0:-1], axis=1)[:, ::-1]
        rest = tails[:, np.minimum(degrees, approximation.last_degree)]
    with np.errstate(over="ignore"):
        return 2 * rest * np.sqrt(np.maximum(n / parts - 1, 0))
