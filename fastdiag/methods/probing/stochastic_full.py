"""The paper's stochastic full estimator: the sum over the parts P of the mean of v^T f(A) v.

Each v is a Rademacher vector on P, with zeros elsewhere. The expectation is the trace for a
partition of any degree k. The variance comes only from the entries of f(A) that join two rows of a
part, where every polynomial of degree k has zeros, so it falls with the square of the error of the
best such polynomial. At degree 0 there is one part, and this is Hutchinson's estimator.
"""

import functools
from collections.abc import Iterator

import numpy as np

from fastdiag.candidates import BEST_EFFORT, Budget, Candidate
from fastdiag.core import Staged
from fastdiag.methods.probing.variance import Levels
from fastdiag.quantities import Outcome, Problem
from fastdiag.sampling import Hutchinson, Sample, Sampler, monte_carlo, sampler_for
from fastdiag.sampling.statistics import MIN_SAMPLES, tail_bound


def estimate(problem: Problem) -> Staged[Candidate]:
    """The candidate whose interval comes from the sample variance, or from the variance bound.

    The bound serves if there are too few samples for a variance, or if ``samples="bound"``.
    """
    sampler, options = (yield from sampler_for(problem)), problem.options
    sampler = min(sampler, sampler.with_moments() or sampler, key=Sampler.block_work)
    samples = 1 if options.samples is None and options.degree is not None else options.samples
    levels = Levels(sampler, samples if isinstance(samples, int) else None)
    if 0 < (levels.samples or 0) < MIN_SAMPLES or samples == "bound" and sampler.approximation:
        level, work, count = levels.by_bound(sampler.tolerance)
        run = functools.partial(_by_bound, levels, level, count)
    else:
        level, work, first = levels.by_deviation(sampler.tolerance)
        run = functools.partial(_by_observation, levels, first)
    # The caller's own degree or samples may make even a first round too costly.
    free = options.degree is None and levels.samples is None
    anytime = free or levels.work(levels.samples or 1).min() <= max(options.max_work, BEST_EFFORT)
    degree = int(levels.degrees[level])
    return Candidate(run, work, sampler.memory, "confidence", degree, anytime=anytime)


def _by_observation(levels: Levels, first: int, budget: Budget) -> Iterator[Outcome]:
    """Sample at a low degree, then more or at a higher one, until the interval is narrow enough."""
    estimator = Hutchinson(levels.first_sample(first, levels.samples), levels.refinement)
    outcome = monte_carlo(estimator, levels.sampler.problem, budget)
    yield _with_tail_bound(estimator.sample, outcome, observed=True)


def _by_bound(levels: Levels, level: int, samples: int, budget: Budget) -> Iterator[Outcome]:
    """One round of the samples that the paper's variance bound asks for."""
    sample = levels.first_sample(level, samples)
    guessed = levels.sampler.problem.known_scale is None
    outcome = sample.start(levels.sampler.goal(sample.degree)).outcome()
    cause = "the variance bound asks for more; raise max_work or samples, or loosen rtol"
    yield _with_tail_bound(sample, outcome.but(cause=cause, improvable=guessed), observed=False)


def _with_tail_bound(sample: Sample, outcome: Outcome, observed: bool) -> Outcome:
    """The outcome with the narrower of two intervals: the a priori tail bound, and Student's.

    Student's counts only if the variance was `observed` on enough samples. The tail bound holds
    for Rademacher vectors only. If it rests on an unproven polynomial, it is used only for lack
    of an observed variance, and the error is then an estimate.
    """
    approximation, n = sample.sampler.approximation, len(sample.partition.parts)
    half_width = sample.estimate.half_width if observed or sample.spherical else np.inf
    proven = approximation is not None and approximation.error_kind == "bound"
    if len(sample.partition.sizes) == n:  # each probe is a single row, so nothing is random
        half_width = 0.0
    elif approximation and not sample.spherical and (proven or not observed):
        bound = tail_bound(approximation, n, sample.degree, sample.samples or MIN_SAMPLES)
        half_width = np.minimum(half_width, bound)
        if not proven:
            outcome = outcome.but(error_kind="estimate")
    return outcome.but(error=sample.estimate.bias + half_width)
