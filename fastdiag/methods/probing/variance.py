"""Choose the degree k and the samples of each part, from the variance that they would leave."""

import bisect

import numpy as np

from fastdiag.candidates.records import BEST_EFFORT
from fastdiag.pattern.partition import Partition, partition, predict
from fastdiag.sampling import LANES, Refinement, Sample, Sampler
from fastdiag.sampling.hutchinson import QUANTILE, first_samples
from fastdiag.sampling.sampler import QUADRATURE_SHARE
from fastdiag.sampling.statistics import tail_bound

# All of these are tuned.
_DEGREES = np.unique(np.append(np.arange(8), np.geomspace(8, 4096, 32).astype(int)))
_USUAL_DEVIATION = 0.3  # of what the coefficients suggest, before any sample is seen
_PILOT_SHARE = 0.2  # of the predicted work, that a first look at a lower degree may cost
_FIRST_LOOK = 4  # times the work of the lowest degree
_SMALL_JOB = 3e8  # operations that need no such look


class Levels:
    """For each degree that may be used: its parts, its cost and its standard deviation."""

    def __init__(self, sampler: Sampler, samples: int | None) -> None:
        self.sampler, self.samples, self._matrix = sampler, samples, sampler.problem.matrix
        fixed, self._max_work = sampler.problem.options.degree, sampler.problem.options.max_work
        self.degrees, self._parts, self._setup = np.zeros(1, int), np.ones(1), np.zeros(1)
        if self._matrix.has_entries:
            self.degrees = _DEGREES if fixed is None else np.array([fixed])
            self._parts, self._setup = predict(self._matrix.pattern, self.degrees)
        self._deviations = _deviations(sampler, self.degrees, self._parts)

    def work(self, samples: int | np.ndarray) -> np.ndarray:
        """For each level, the work of so many samples on each part."""
        steps = np.array([self.sampler.steps(degree) for degree in self.degrees])
        blocks = np.ceil(self._parts * samples / LANES)
        return self._setup + blocks * self.sampler.block_work(steps)  # type: ignore[arg-type]

    def _sample(self, level: int, samples: int | None) -> Sample | None:
        """None, and the level is out, if it has far more parts than its cost allowed for."""
        degree = int(self.degrees[level])
        most = int(4 * self._parts[level]) + 16 if len(self.degrees) > 1 else None
        parts = (
            partition(self._matrix.pattern, degree, most)
            if degree
            else Partition.trivial(self._matrix.n)
        )
        self.sampler.spent += self._setup[level]
        if parts is None:
            self._setup[level:] = np.inf
        return parts and Sample(self.sampler, parts, samples)

    def first_sample(self, level: int, samples: int | None) -> Sample:
        """The sample on this level, or on a lower one if that is out."""
        while (sample := self._sample(level, samples)) is None:
            level //= 2
        return sample

    def by_deviation(
        self, target: np.ndarray, seen: float | np.ndarray = _USUAL_DEVIATION, above: int = -1
    ) -> tuple[int, float, int]:
        """The cheapest level `above` a degree, its work, and the level to look at first."""
        least = self.samples or np.where(
            self._parts < self._matrix.n, first_samples(self._parts), 1
        )
        ratios = seen * self._deviations * QUANTILE / (1 - QUADRATURE_SHARE) / target[:, None]
        wanted = np.minimum(np.nan_to_num(ratios**2).max(axis=0), 1e100)
        first_rounds = self.work(least)
        works = first_rounds.copy() if self.samples else self.work(np.maximum(wanted, least))
        if self.samples and len(self.degrees) > 1:
            works[wanted > self.samples] = np.inf
        works[self.degrees <= above] = np.inf
        level = int(np.argmin(works))
        work, affordable = float(works[level]), works[level] <= self._max_work
        allowed = _PILOT_SHARE * (work if affordable else min(self._max_work, BEST_EFFORT))
        if above < 0:  # before any sample is seen, the prediction may be far too high
            allowed = min(allowed, _FIRST_LOOK * first_rounds[0])
        looks = (first_rounds <= allowed) & (self.degrees > above)
        looks[level:] &= np.isinf(work)
        if affordable and (work <= _SMALL_JOB or not looks.any()):
            return level, work, level
        return level, work, int(np.flatnonzero(looks).max(initial=np.argmax(self.degrees > above)))

    def refinement(self, sample: Sample, target: np.ndarray) -> Refinement | None:
        """The cheapest higher degree, as the deviation that has been seen predicts it."""
        if sample.degree == self.degrees[-1]:
            return None
        single = sample.estimate.deviation * np.sqrt(sample.probes / len(sample.partition.sizes))
        seen = single[:, None] / self._deviations[:, self.degrees == sample.degree]
        _, work, level = self.by_deviation(target, np.nan_to_num(seen, posinf=1), sample.degree)
        return Refinement(work, lambda: self._sample(level, self.samples))

    def by_bound(self, target: np.ndarray) -> tuple[int, float, int]:
        """The cheapest level, its work and its samples; if none is affordable, a best effort."""
        approximation, n = self.sampler.approximation, self._matrix.n
        counts = (
            [self.samples] if self.samples else np.unique(np.geomspace(1, 2**40, 200).astype(int))
        )

        def suffice(degree: int, count: int) -> bool:
            assert approximation is not None
            goal = (1 - 2 * QUADRATURE_SHARE) * np.maximum(target, 4 * n * approximation.floor)
            return bool((tail_bound(approximation, n, degree, count) <= goal).all())

        for allowed in (
            [self._max_work] + [min(self._max_work, BEST_EFFORT)] * 40 if approximation else []
        ):
            at = [bisect.bisect(counts, 0.5, key=lambda c: suffice(k, c)) for k in self.degrees]
            works = self.work(samples := np.append(counts, np.inf)[at])
            if works[level := int(np.argmin(works))] <= allowed:
                return level, float(works[level]), int(samples[level])
            target = 3 * target
        return 0, float(self.work(counts[0])[0]), int(counts[0])


def _deviations(sampler: Sampler, degrees: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """For each function and degree, the standard deviation of the estimate from one sample a part.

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
    return 2 * rest * np.sqrt(np.maximum(n / parts - 1, 0))
