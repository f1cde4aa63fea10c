"""Hutchinson's estimator (1989): tr f(A) is the mean of v* f(A) v over Rademacher vectors v.

For a real symmetric f(A), the variance of one form is twice the sum of the squares of the
off-diagonal entries. Three things lower it: probes that each live on one part of a partition, the
deflation of a basis, and a control variate. Each has levels: the degree of the partition, the rank
of the basis, the degree of the polynomial. A method proposes the next level as a `Refinement`, and
`Hutchinson` takes it if that is cheaper than more samples at the present one.

A *probe* is one v, and its *form* is v* f(A) v. Forms are evaluated in blocks of `LANES`, mostly by
Lanczos quadrature, and their error is the *bias*. A partition of the rows has *degree k* if
p(A)_ij = 0 for all rows i != j of one part and all polynomials p of degree k.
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
from fastdiag.sampling.sampler import MAX_STEPS, QUADRATURE_SHARE, Sampler
from fastdiag.sampling.statistics import MIN_RADEMACHER, MIN_SAMPLES, Round

# These are heuristic. They plan the sampling; the interval itself comes from `statistics`.
QUANTILE = 3.1  # the half-width expected of an interval, in standard errors and with a margin
_MIN_PROBES = 32  # in the first round, over all parts
_MAX_GROWTH = 8  # the largest ratio of a round's size to that of all earlier ones
_MAX_PROBES = 2**20  # in one round
_PATIENCE = 4  # times the expected Lanczos steps, after which a surer method may take over
_RESTARTS = 3  # how often the samples may be discarded because their quadrature was too rough


def first_samples(parts: int | np.ndarray) -> np.ndarray:
    """The number of samples of each part in the first round, if there are so many parts."""
    return MIN_SAMPLES * np.ceil(_MIN_PROBES / MIN_SAMPLES / parts)


class Sample:
    """The rounds of samples at one level. The estimate is the sum over the parts of the mean form.

    With a `basis`, the probes are orthogonal to it, and the forms of its rows are added. With a
    `control` variate, given as its polynomials and their trace, the forms leave it out and that
    trace is added. A fixed number of `samples` of each part makes one round only.

    Attributes
    ----------
    degree
        The degree of the control variate if there is one, or else of the partition.
    spherical
        Whether the probes are uniform on a sphere. That serves a fixed number of samples which is
        too small for Rademacher vectors, whose forms may all agree by luck.
    probes, estimate
        The number of probes so far, and the trace with its interval. `start` sets them.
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
        # The term that is not random: its value, its error, and the rounding in that error.
        self._exact: tuple[np.ndarray | float, ...] = 0.0, 0.0, 0.0
        if control is not None:
            self.degree, trace = control[0].last_degree, control[1]
            self._exact = trace.value, trace.error, trace.error
        self._runner = sampler.runner(partition, basis=basis, control=control and control[0])
        few = MIN_SAMPLES <= (samples or 0) < MIN_RADEMACHER
        self.spherical = few and len(partition.sizes) == 1
        self._rounds: list[Round] = []

    def start(self, goal: Goal) -> "Sample":
        """Draw the first round, and discard any earlier ones."""
        self._rounds, sampler, sizes = [], self.sampler, self.partition.sizes
        if self.basis is not None:
            relative = QUADRATURE_SHARE * sampler.problem.options.rtol / 2
            for_basis = goal._replace(relative=relative, ceiling=np.full(len(goal.floor), np.inf))
            deflated = sampler.round(self._runner, np.ones(len(self.basis), int), False, for_basis)
            self._exact = deflated.value, deflated.bias, deflated.rounding
            if np.isinf(goal.ceiling).all():  # the probes' error is relative to that term
                share = relative * np.abs(deflated.value) / len(self.partition.parts)
                goal = goal._replace(floor=np.maximum(goal.floor, share))
        counts = np.full(len(sizes), self.samples or first_samples(len(sizes)), dtype=int)
        # The form of a part with a single row does not vary.
        self._draw(counts if self.samples else np.where(sizes == 1, 1, counts), goal)
        return self

    def extend(self, target: np.ndarray, goal: Goal) -> None:
        """Draw a round towards the error `target`, by Neyman's allocation.

        Each part has samples in proportion to its standard deviation, plus half of an even share,
        because a sample deviation may be small by luck.
        """
        total = min(self._missing_probes(target), _MAX_GROWTH * self.probes, _MAX_PROBES)
        deviations = np.hypot.reduce([batch.deviations for batch in self._rounds], axis=0)
        shares = (deviations / np.maximum(deviations.sum(axis=1), 1e-300)[:, None]).max(axis=0)
        shares = shares + shares.mean() / 2 + 1e-300
        counts = LANES * np.ceil(total * (shares / shares.sum()) / LANES).astype(int)
        self._draw(np.where(self.partition.sizes == 1, 1, counts), goal)

    def _draw(self, counts: np.ndarray, goal: Goal) -> None:
        """Add a round with `counts` samples of each part, and update the estimate."""
        self._rounds.append(self.sampler.round(self._runner, counts, True, goal, self.spherical))
        totals, mean = sum(batch.counts for batch in self._rounds), statistics.combine(self._rounds)
        if not self.spherical and ((totals < MIN_RADEMACHER) & (self.partition.sizes > 1)).any():
            all_agree = mean.standard_error <= mean.rounding  # perhaps by luck
            mean = mean._replace(half_width=np.where(all_agree, np.inf, mean.half_width))
        self.probes, self.estimate = int(np.sum(totals)), mean.plus(*self._exact)

    def _missing_probes(self, target: np.ndarray) -> float:
        """The further probes that `target` takes, as the noise falls like 1 / sqrt(probes)."""
        allowed = np.maximum(target - self.estimate.bias, target / 4)
        growth = (QUANTILE * self.estimate.standard_error / allowed) ** 2
        growth = np.nan_to_num(growth, posinf=1e200).max()
        return self.probes * float(np.clip(growth - 1, 0.5, 1e200))

    def work_to(self, target: np.ndarray) -> float:
        """The work of the samples that would bring the error down to `target`."""
        if self.samples:
            return np.inf
        varying_parts = int(np.count_nonzero(self.partition.sizes > 1))
        blocks = max(self._missing_probes(target) / LANES, varying_parts)
        return blocks * self.sampler.block_work(self.sampler.steps(self.partition.degree))

    def outcome(self) -> Outcome:
        parts, estimate = len(self.partition.sizes), self.estimate
        info = {"parts": parts, "probes": self.probes, "matvecs": self.sampler.matvecs}
        return Outcome(estimate.value, estimate.error, "confidence", self.degree, info)


class Refinement(NamedTuple):
    """A finer level: the work to meet the target with it, and a function that makes its sample.

    That function returns None if the level turns out to be unusable.
    """

    work: float
    make: Callable[[], Sample | None]


class Hutchinson:
    """The `Estimator` that draws more samples, or moves to a finer level if that is cheaper.

    `refine` maps the present sample and a target error to the next level, or to None.
    """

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
        """The least error to aim at: rounding limits it, and so does bias if no restart is left."""
        estimate = self.sample.estimate
        return np.maximum(4 * estimate.rounding, 0 if self._restarts else 2 * estimate.bias)

    def outcome(self) -> Outcome:
        """The present estimate, with a cause if quadrature makes up much of its error."""
        estimate = self.sample.estimate
        unconverged = (estimate.bias > np.maximum(4 * estimate.rounding, estimate.error / 3)).any()
        cause = "quadrature does not settle within max_work; raise it, or loosen rtol"
        return self.sample.outcome().but(cause=cause if unconverged else "")

    def step_to(self, target: np.ndarray) -> Step:
        """The cheaper way to the error `target`: more samples, or a finer level."""
        work, finer = self.sample.work_to(target), self._refine(self.sample, target)
        if finer is not None and finer.work < work:
            return Step(finer.work, partial(self._move_to, finer, target))
        return Step(work, partial(self._draw, target))

    def _move_to(self, finer: Refinement, target: np.ndarray) -> None:
        if (sample := finer.make()) is not None:
            self.sample = sample
            sample.start(self._goal(target))

    def _draw(self, target: np.ndarray) -> None:
        """Draw more samples, or start again if the quadrature so far is too rough for `target`."""
        if self._restarts and (self.sample.estimate.bias > 0.6 * target).any():
            self._restarts -= 1
            self.sample.start(self._goal(target))
        else:
            self.sample.extend(target, self._goal(target))

    def _goal(self, target: np.ndarray | None) -> Goal:
        """The stopping rule of the quadrature, with fewer steps unless this is the only round."""
        sampler, degree = self.sample.sampler, self.sample.partition.degree
        # A caller who fixed the samples gets one round, so that may take all the steps.
        cap = MAX_STEPS if self.sample.samples else _PATIENCE * max(sampler.steps(degree), 50)
        return sampler.goal(degree, target)._replace(max_steps=min(int(cap), MAX_STEPS))
