"""The trace or the diagonal of a polynomial of low degree exactly, and probes for the rest of f.

Any polynomial keeps the estimate unbiased. The one nearest to f in the mean square over the
spectrum leaves the least variance, so it comes from a rough spectral measure.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastdiag.approximation import fitting, ritz
from fastdiag.approximation.measure import Measure
from fastdiag.approximation.polynomial import Approximation
from fastdiag.approximation.series import Series
from fastdiag.core.errors import LimitError, Unsuitable
from fastdiag.methods.ball import method as ball
from fastdiag.methods.offer import Offer, Outbid
from fastdiag.methods.probing import squares
from fastdiag.methods.probing.lanczos import LANES
from fastdiag.methods.probing.sampler import QUADRATURE_SHARE, Sampler
from fastdiag.methods.probing.sequential import QUANTILE, Sample, Upgrade, first_samples, pursue
from fastdiag.methods.probing.statistics import Round
from fastdiag.methods.sweep import method as sweep
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem

_DEGREES = 2, 3, 4, 5, 7, 9, 13, 17, 23
_WORTHWHILE = 1e9  # operations, below which pricing would cost what it saves
_SPARE_NODES = 6


class Rung(NamedTuple):
    """A polynomial for each function, the offer for it, and the root mean square of f less it."""

    polynomials: Approximation
    exact: Offer
    deviation: np.ndarray


def offer(sampler: Sampler, ceiling: float) -> Offer:
    problem = sampler.problem
    if ceiling < _WORTHWHILE or not problem.matrix.stored:
        raise Outbid
    measure = problem.matrix.shared(Measure.of_sample)
    sampling = functools.partial(_sampling, sampler, problem.tolerance(sampler.scale))
    work, chosen = cheapest(problem, measure, sampling, ceiling, ceiling)
    if chosen is None or work > problem.options.max_work:
        raise Outbid
    memory, degree = sampler.memory + chosen.exact.memory, chosen.polynomials.last_degree
    run = functools.partial(_run, sampler, chosen, work)
    return Offer(degree, work, memory, "confidence", run, anytime=True)


def _sampling(sampler: Sampler, target: np.ndarray, deviation: np.ndarray) -> float:
    one = np.sqrt(2 * sampler.problem.matrix.n) * deviation
    probes = np.max((QUANTILE * one / (1 - QUADRATURE_SHARE) / target) ** 2)
    return max(probes, float(first_samples(1))) / LANES * sampler.block_work(sampler.steps())


def rung(problem: Problem, measure: Measure, degree: int, ceiling: float) -> Rung | None:
    interval, (nodes, rows) = problem.approximation.enclosure, measure.rule(degree + _SPARE_NODES)
    angles = np.arccos(np.clip((nodes - interval.center) / (2 * interval.radius), -1, 1))
    values = np.array([rows[0] * f(interval.boundary(angles)) for f in problem.functions]).T
    basis = rows[0][:, None] * np.cos(np.outer(angles, np.arange(degree + 1)))
    basis[:, 1:] *= 2
    coefficients = np.linalg.lstsq(basis, values, rcond=1e-7)[0]
    deviation = np.hypot.reduce(abs(values - basis @ coefficients))
    series = [Series(one, 0.0, True) for one in coefficients.T]
    polynomials = fitting.with_rounding(problem.matrix, interval, series)
    stated, offers = dataclasses.replace(problem, polynomials=polynomials, exact=True), []
    for method in sweep.offer, ball.offer, squares.offer:
        with contextlib.suppress(Unsuitable, LimitError):
            offers.append(method(stated, ceiling))
    offers = [one for one in offers if one.memory <= problem.options.max_memory / 2]
    exact = min(offers, key=lambda one: one.work, default=None)
    return Rung(polynomials, exact, deviation) if exact and exact.work <= ceiling else None


def cheapest(
    problem: Problem,
    measure: Measure,
    sampling: Callable[[np.ndarray], float],
    rival: float,
    most: float,
    above: int = 0,
) -> tuple[float, Rung | None]:
    """The least work below `rival`, with the `most` for the exact part, at a degree `above` one."""
    best, tolerance = None, problem.tolerance(problem.scale)
    for degree in (degree for degree in _DEGREES if degree > above):
        found = rung(problem, measure, degree, min(most, rival))
        if found is None and degree >= squares.DEGREE:
            break
        if (
            found is None
            or (problem.weight * found.polynomials.error(degree) > tolerance / 100).any()
        ):
            continue
        if (work := found.exact.work + sampling(found.deviation)) < rival:
            best, rival = found, work
    return rival, best


def _run(sampler: Sampler, first: Rung, work: float, budget: float) -> Outcome:
    problem, matrix = sampler.problem, sampler.problem.matrix
    partition, tolerance = sampler.partitioner.build(0), problem.tolerance(sampler.scale)
    measure, degree = matrix.shared(Measure.of_sample), first.polynomials.last_degree
    if measure.depth < degree and 10 * (degree + _SPARE_NODES) * ritz.step_work(matrix) < work:
        measure = matrix.shared(Measure.of_whole)
        first = rung(problem, measure, degree, np.inf) or first

    def make(chosen: Rung) -> Sample:
        assert partition is not None
        found, none = chosen.exact.run(budget), np.zeros(0)
        sampler.spent += chosen.exact.work
        known = Round(found.value, found.error, found.error, none, none, np.inf)
        return Sample(sampler, partition, control=(chosen.polynomials, known))

    def ladder(sample: Sample, target: np.ndarray) -> Upgrade | None:
        assert sample.control is not None
        more, above = sample.work_to(target), sample.control.last_degree
        now = rung(problem, measure, above, np.inf) or first
        seen = sample.estimate.deviation * np.sqrt(sample.probes / 2 / matrix.n) / now.deviation
        sampling = functools.partial(_sampling, sampler, target / np.nan_to_num(seen))
        work, better = cheapest(problem, measure, sampling, more, more, above)
        return better and Upgrade(work, functools.partial(make, better))

    sample = make(first).start(sampler.goal(0, tolerance, True), budget)
    sample, cause = pursue(sample, ladder, budget)
    assert sample.control is not None
    return sample.outcome(cause).but(degree=sample.control.last_degree)
