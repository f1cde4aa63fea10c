"""The degree k and the number of samples for stochastic probing of tr f(A).

That estimator sums, over the parts of a partition of the n rows, the mean of v^T f(A) v for
Rademacher vectors v on the part, the *probes*. The partition has *degree k* if p(A)_ij = 0 for all
rows i != j of one part and all polynomials p of degree k. A higher degree lowers the variance, but
has more parts, each of which needs probes of its own.

For each degree this module predicts the samples N of each part that meet the tolerance, and takes
the degree of least work. It uses either the expected variance, or the a priori tail bound. For a
real symmetric f(A), and with e = ||f(A) - p(A)||_2, that is

    P(|noise| >= t) <= 2 exp(-N t^2 / (8 n e^2 + 16 t e)).
"""

from bisect import bisect_left
from functools import partial

import numpy as np

from fastdiag.candidates import BEST_EFFORT
from fastdiag.pattern.partition import Partition, partition, predict
from fastdiag.sampling import LANES, Refinement, Sample, Sampler
from fastdiag.sampling.hutchinson import QUANTILE, first_samples
from fastdiag.sampling.sampler import QUADRATURE_SHARE
from fastdiag.sampling.statistics import tail_bound

# All of these are tuned.
_DEGREES = np.unique(np.append(np.arange(8), np.geomspace(8, 4096, 32).astype(int)))
_USUAL_DEVIATION = 0.3  # the true deviation over the predicted one, before any sample is seen
_PILOT_SHARE = 0.2  # the share of the predicted work that a pilot round at a lower degree may cost
_FIRST_PILOT = 4  # the cap on the very first pilot round, in first rounds at the lowest degree
_SMALL_JOB = 3e8  # the work below which no pilot round is made


class Levels:
    """The degrees that may be used, with the predicted parts, cost and deviation of each.

    A level is an index into `degrees`. `samples` is the caller's number for each part, or None.
    """

    def __init__(self, sampler: Sampler, samples: int | None) -> None:
        self.sampler, self.samples, self._matrix = sampler, samples, sampler.problem.matrix
        fixed, self._max_work = sampler.problem.options.degree, sampler.problem.options.max_work
        self.degrees, self._parts, self._setup = np.zeros(1, int), np.ones(1), np.zeros(1)
        if self._matrix.has_entries:
            self.degrees = _DEGREES if fixed is None else np.array([fixed])
            self._parts, self._setup = predict(self._matrix.pattern, self.degrees)
        self._deviations = _deviations(sampler, self.degrees, self._parts)

    def work(self, samples: int | np.ndarray) -> np.ndarray:
        """For each level, the work of so many samples on each part, in blocks of `LANES` probes."""
        steps = np.array([self.sampler.steps(degree) for degree in self.degrees])
        blocks = np.ceil(self._parts * samples / LANES)
        return self._setup + blocks * self.sampler.block_work(steps)  # type: ignore[arg-type]

    def _sample(self, level: int, samples: int | None) -> Sample | None:
        """An empty sample on this level's partition.

        If that has far more parts than predicted, the result is None, and this level and all
        higher ones are ruled out.
        """
        degree = int(self.degrees[level])
        max_parts = int(4 * self._parts[level]) + 16 if len(self.degrees) > 1 else None
        parts: Partition | None = Partition.trivial(self._matrix.n)
        if degree:  # an operator has no pattern
            parts = partition(self._matrix.pattern, degree, max_parts)
        self.sampler.spent += self._setup[level]
        if parts is None:
            self._setup[level:] = np.inf
        return parts and Sample(self.sampler, parts, samples)

    def first_sample(self, level: int, samples: int | None) -> Sample:
        """An empty sample on this level, or on a lower one if that is ruled out."""
        while (sample := self._sample(level, samples)) is None:
            level //= 2
        return sample

    def by_deviation(
        self, target: np.ndarray, correction: float | np.ndarray = _USUAL_DEVIATION, above: int = -1
    ) -> tuple[int, float, int]:
        """The cheapest level for the error `target`, its work, and the level to sample first.

        Only degrees > `above` count. The predicted deviations are multiplied by `correction`. They
        are rough, so a large job starts with a pilot round at the highest level that is cheap.
        """
        usual = np.where(self._parts < self._matrix.n, first_samples(self._parts), 1)
        least = self.samples or usual
        # QUANTILE deviation / sqrt(N) must fit the share of the target that quadrature leaves.
        ratios = correction * self._deviations * QUANTILE / (1 - QUADRATURE_SHARE) / target[:, None]
        needed = np.minimum(np.nan_to_num(ratios**2).max(axis=0), 1e100)  # samples of each part
        first_rounds = self.work(least)
        works = first_rounds.copy() if self.samples else self.work(np.maximum(needed, least))
        if self.samples and len(self.degrees) > 1:
            works[needed > self.samples] = np.inf
        works[self.degrees <= above] = np.inf
        level = int(np.argmin(works))
        work, affordable = float(works[level]), works[level] <= self._max_work
        allowed = _PILOT_SHARE * (work if affordable else min(self._max_work, BEST_EFFORT))
        if above < 0:  # before any sample is seen, the prediction may be far too high
            allowed = min(allowed, _FIRST_PILOT * first_rounds[0])
        pilots = (first_rounds <= allowed) & (self.degrees > above)
        if not np.isinf(work):
            pilots[level:] = False
        if affordable and (work <= _SMALL_JOB or not pilots.any()):
            return level, work, level
        return level, work, int(np.flatnonzero(pilots).max(initial=np.argmax(self.degrees > above)))

    def refinement(self, sample: Sample, target: np.ndarray) -> Refinement | None:
        """The move to a higher degree, with predictions corrected by the deviation of `sample`."""
        if sample.degree == self.degrees[-1]:
            return None
        per_part = sample.probes / len(sample.partition.sizes)
        observed = sample.estimate.standard_error * np.sqrt(per_part)
        ratio = observed[:, None] / self._deviations[:, self.degrees == sample.degree]
        _, work, level = self.by_deviation(target, np.nan_to_num(ratio, posinf=1), sample.degree)
        return Refinement(work, lambda: self._sample(level, self.samples))

    def by_bound(self, target: np.ndarray) -> tuple[int, float, int]:
        """The cheapest level whose tail bound meets `target`, its work, and its samples a part.

        If none is within `max_work`, the target is tripled until a best effort meets it. Failing
        that, or without a polynomial, it is the lowest level with the fewest samples.
        """
        approximation, n = self.sampler.approximation, self._matrix.n
        grid = np.unique(np.geomspace(1, 2**40, 200).astype(int))
        counts = [self.samples] if self.samples else grid

        def suffice(degree: int, count: int) -> bool:
            assert approximation is not None
            # Leave twice its share to the quadrature, and do not aim below the rounding error.
            goal = (1 - 2 * QUADRATURE_SHARE) * np.maximum(target, 4 * n * approximation.floor)
            return bool((tail_bound(approximation, n, degree, count) <= goal).all())

        if approximation is not None:
            for allowed in [self._max_work] + [min(self._max_work, BEST_EFFORT)] * 40:
                at = [bisect_left(counts, True, key=partial(suffice, k)) for k in self.degrees]
                works = self.work(samples := np.append(counts, np.inf)[at])
                if works[level := int(np.argmin(works))] <= allowed:
                    return level, float(works[level]), int(samples[level])
                target = 3 * target
        return 0, float(self.work(counts[0])[0]), int(counts[0])


def _deviations(sampler: Sampler, degrees: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The predicted standard deviation with one sample of each part, by function and degree.

    Let t be the 2-norm of the Chebyshev coefficients beyond the degree. The entries of f(A) that
    the truncated series omits have a sum of squares of about 2 n t^2, and one in `parts` of them
    joins two rows of a part. The variance is twice their sum: about 4 t^2 (n / parts - 1), which
    vanishes when each part is one row. Without a series, t is guessed to fall like 1 / degree.
    """
    n, approximation = sampler.problem.matrix.n, sampler.approximation
    if approximation is None:
        tail = np.outer(sampler.scale / n, 1 / (1.0 + degrees))
    else:
        sizes = np.abs(approximation.coefficients(approximation.last_degree + 1))
        tails = np.hypot.accumulate(sizes[:, :0:-1], axis=1)[:, ::-1]
        tail = tails[:, np.minimum(degrees, approximation.last_degree)]
    return 2 * tail * np.sqrt(np.maximum(n / parts - 1, 0))
