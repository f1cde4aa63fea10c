"""Hutchinson's estimator of a trace, with a polynomial control variate whose degree may rise."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from fastdiag.approximation.measure import Measure
from fastdiag.candidates import Budget, Candidate, Estimate
from fastdiag.core import Staged, Unsuitable, finish
from fastdiag.pattern.partition import Partition
from fastdiag.quantities import Outcome, Problem
from fastdiag.sampling import (
    LANES,
    Hutchinson,
    Refinement,
    Sample,
    Sampler,
    monte_carlo,
    sampler_for,
)
from fastdiag.sampling.control import SPARE_NODES, Control, Controls
from fastdiag.sampling.hutchinson import QUANTILE, first_samples
from fastdiag.sampling.sampler import QUADRATURE_SHARE

_WORTHWHILE = 1e9  # operations, below which the search for a control would cost what it saves


def estimate(problem: Problem, exact: Sequence[Estimate]) -> Staged[Candidate]:
    options = problem.options
    if not problem.matrix.stored or options.degree is not None or options.samples is not None:
        raise Unsuitable("it needs a stored matrix, and chooses its own degree and samples")
    yield _WORTHWHILE
    if (sampler := (yield from sampler_for(problem)).with_moments()) is None:
        raise Unsuitable("it needs a polynomial with a bound")
    controls = Controls(problem, problem.matrix.derived(Measure.of_sample), exact)
    sampling = functools.partial(_sampling, sampler, sampler.tolerance)
    yield sampling(np.zeros(1))
    work, control = yield from controls.best(sampling, options.max_work, options.max_work)
    if control is None:
        raise Unsuitable("no control variate brings the work within max_work")
    memory, degree = sampler.memory + control.exact.memory, control.polynomials.last_degree
    run = functools.partial(_run, sampler, controls, control, work)
    return Candidate(run, work, memory, "confidence", degree, anytime=True)


def _sampling(sampler: Sampler, target: np.ndarray, deviation: np.ndarray) -> float:
    """The work of the samples, if f less the control has this root mean square."""
    one = np.sqrt(2 * sampler.problem.matrix.n) * deviation
    probes = np.max((QUANTILE * one / (1 - QUADRATURE_SHARE) / target) ** 2)
    return max(probes, float(first_samples(1))) / LANES * sampler.block_work()


def _run(
    sampler: Sampler, controls: Controls, first: Control, work: float, budget: Budget
) -> Iterator[Outcome]:
    matrix, degree = sampler.problem.matrix, first.polynomials.last_degree
    measuring = 20 * (degree + SPARE_NODES) * matrix.product_work
    if controls.measure.depth < degree and measuring < work and matrix.memory.left > 80 * matrix.n:
        controls = controls._replace(measure=matrix.derived(Measure.of_whole))
        sampling = functools.partial(_sampling, sampler, sampler.tolerance)
        first = finish(controls.best(sampling, np.inf, work, degree - 1))[1] or first
    deviations = {}

    def make(control: Control) -> Sample:
        sampler.spent += control.exact.work
        deviations[control.polynomials.last_degree] = control.deviation
        known = control.polynomials, control.exact.first_outcome(budget)
        return Sample(sampler, Partition.trivial(matrix.n), control=known)

    def refine(sample: Sample, target: np.ndarray) -> Refinement | None:
        seen = (
            sample.estimate.deviation
            * np.sqrt(sample.probes / 2 / matrix.n)
            / deviations[sample.degree]
        )
        sampling = functools.partial(_sampling, sampler, target / np.nan_to_num(seen))
        more = sample.work_to(target)
        total, better = finish(
            controls.best(sampling, more, min(more, budget.max_work), sample.degree)
        )
        return better and Refinement(total, functools.partial(make, better))

    yield monte_carlo(Hutchinson(make(first), refine), sampler.problem, budget)
