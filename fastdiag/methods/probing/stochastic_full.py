"""The paper's stochastic full estimator: the sum over the parts P of the mean of v^T f(A) v.

Each v is a Rademacher vector on P, with zeros elsewhere. The mean is the trace at any degree, and
the variance comes only from the entries that a polynomial of that degree leaves out.
"""

import functools
from collections.abc import Iterator

import numpy as np

from fastdiag.candidates import Budget, Candidate
from fastdiag.candidates.records import BEST_EFFORT
from fastdiag.core import Staged
from fastdiag.methods.probing.variance import Levels
from fastdiag.quantities import Outcome, Problem
from fastdiag.sampling import Hutchinson, Sample, monte_carlo, sampler_for
from fastdiag.sampling.statistics import FEWEST_SAMPLES, tail_bound


def estimate(problem: Problem) -> Staged[Candidate]:
    sampler, options = (yield from sampler_for(problem)), problem.options
    sampler = min(sampler, sampler.with_moments() or sampler, key=lambda one: one.block_work())
    samples = 1 if options.samples is None and options.degree is not None else options.samples
    levels = Levels(sampler, samples if isinstance(samples, int) else None)
    if 0 < (levels.samples or 0) < FEWEST_SAMPLES or samples == "bound" and sampler.approximation:
        level, work, count = levels.by_bound(sampler.tolerance)
        run = functools.partial(_by_bound, levels, level, count)
    else:
        level, work, first = levels.by_deviation(sampler.tolerance)
        run = functools.partial(_by_observation, levels, first)
    # The caller's own degree or samples may make even a first round too costly.
    free = options.degree is None and levels.samples is None
    anytime = free or levels.work(levels.samples or 1).min() <= max(options.max_work, BEST_EFFORT)
    return Candidate(
        run, work, sampler.memory, "confidence", int(levels.degrees[level]), anytime=anytime
    )


def _by_observation(levels: Levels, first: int, budget: Budget) -> Iterator[Outcome]:
    """Sample at a low degree, then more or at a higher one, until the interval is narrow enough."""
    estimator = Hutchinson(levels.first_sample(first, levels.samples), levels.refinement)
    outcome = monte_carlo(estimator, levels.sampler.problem, budget)
    yield _with_tail_bound(estimator.sample, outcome, observed=True)


def _by_bound(levels: Levels, level: int, samples: int, budget: Budget) -> Iterator[Outcome]:
    """One round of the samples that the paper's variance bound asks for."""
    sample, guessed = (
        levels.first_sample(level, samples),
        levels.sampler.problem.known_scale is None,
    )
    outcome = sample.start(levels.sampler.goal(sample.degree)).outcome()
    cause = "the variance bound asks for more; raise max_work or samples, or loosen rtol"
    yield _with_tail_bound(sample, outcome.but(cause=cause, improvable=guessed), observed=False)


def _with_tail_bound(sample: Sample, outcome: Outcome, observed: bool) -> Outcome:
    """The outcome with the interval from the variance bound, unless an `observed` one is better."""
    approximation, n = sample.sampler.approximation, len(sample.partition.parts)
    spread = sample.estimate.spread if observed or sample.continuous else np.inf
    if len(sample.partition.sizes) == n:
        spread = 0.0
    elif (
        approximation
        and not sample.continuous
        and (approximation.error_kind == "bound" or not observed)
    ):
        bound = tail_bound(approximation, n, sample.degree, sample.samples or FEWEST_SAMPLES)
        spread = np.minimum(spread, bound)
        if approximation.error_kind != "bound":
            outcome = outcome.but(error_kind="estimate")
    return outcome.but(error=sample.estimate.bias + spread)
