"""The paper's stochastic full estimator: the sum over the parts P of the mean of v^T f(A) v.

Each v has random signs on P and zeros elsewhere. The mean is the trace at any degree, and the
variance comes only from the entries that a polynomial of that degree leaves out.
"""

import contextlib
import functools

from fastdiag.core.errors import Unsuitable
from fastdiag.methods.offer import Offer
from fastdiag.methods.probing import control, jointly, statistics
from fastdiag.methods.probing.sampler import Sampler
from fastdiag.methods.probing.sequential import BEST_EFFORT, Sample, pursue
from fastdiag.methods.probing.variance import Model
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem


def estimate(model: Model, budget: float) -> Outcome:
    """Sample at a low degree, then more or at a higher one, until the interval is narrow enough."""
    sampler = model.sampler
    tolerance = sampler.problem.tolerance(sampler.scale)
    partition = model.first_partition(model.by_deviation(tolerance, budget)[2])
    sample = Sample(sampler, partition, model.samples)
    sample.start(sampler.goal(partition.degree, tolerance, False), budget)
    sample, cause = pursue(sample, functools.partial(model.upgrade, budget=budget), budget)
    return model.with_tail_bound(sample, cause, observed=True)


def offer(problem: Problem, ceiling: float) -> Offer:
    if problem.has_peaks:
        return jointly.offer(problem, ceiling)
    sampler = Sampler(problem, ceiling, "stochastic-full")
    if (other := sampler.with_moments()) is None:
        return _on_parts(sampler)
    best = _on_parts(min(sampler, other, key=lambda one: one.block_work(one.steps())))
    if problem.options.degree is None and problem.options.samples is None:
        with contextlib.suppress(Unsuitable):
            return control.offer(other, min(ceiling, best.work))
    return best


def _on_parts(sampler: Sampler) -> Offer:
    problem, options = sampler.problem, sampler.problem.options
    samples = 1 if options.samples is None and options.degree is not None else options.samples
    few = isinstance(samples, int) and samples < statistics.FEWEST_SAMPLES
    model = Model(sampler, samples if isinstance(samples, int) else None)
    a_priori = few or samples == "bound" and sampler.approximation is not None
    plan = model.by_bound if a_priori else model.by_deviation
    rung, work = plan(problem.tolerance(sampler.scale), options.max_work)[:2]
    run = model.run_by_bound if a_priori else functools.partial(estimate, model)
    # The caller's own degree or samples may make even a first round too dear.
    anytime = model.first_round <= max(options.max_work, BEST_EFFORT)
    anytime |= options.degree is None and model.samples is None
    return Offer(int(model.degrees[rung]), work, sampler.memory, "confidence", run, anytime=anytime)
