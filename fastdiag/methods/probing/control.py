"""The trace of a polynomial of low degree exactly, and probes for the rest of f.

Any polynomial keeps the estimate unbiased. The one nearest to f in the mean square over the
spectrum leaves the least variance, so it comes from a rough spectral measure.
"""

import contextlib
import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from fastdiag.approximation import fitting, ritz
from fastdiag.approximation.measure import Measure
from fastdiag.approximation.polynomial import Approximation
from fastdiag.approximation.series import Series
from fastdiag.core.errors import LimitError, Unsuitable
from fastdiag.methods.ball import method as ball
from fastdiag.methods.offer import Offer, Outbid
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


class _Rung(NamedTuple):
    """A polynomial for each function, the offer for its trace, and the deviation of one probe."""

    polynomials: Approximation
    exact: Offer
    deviation: np.ndarray


def offer(sampler: Sampler, ceiling: float) -> Offer:
    problem = sampler.problem
    if ceiling < _WORTHWHILE or not problem.matrix.stored:
        raise Outbid
    measure = problem.matrix.shared(Measure.of_sample)
    work, rung = _cheapest(sampler, measure, problem.tolerance(sampler.scale), ceiling)
    if rung is None or work > problem.options.max_work:
        raise Outbid
    memory, degree = sampler.memory + rung.exact.memory, rung.polynomials.last_degree
    run = functools.partial(_run, sampler, rung, work)
    return Offer(degree, work, memory, "confidence", run, anytime=True)


def _rung(problem: Problem, measure: Measure, degree: int, ceiling: float) -> _Rung | None:
    interval, (nodes, rows) = problem.approximation.enclosure, measure.rule(degree + _SPARE_NODES)
    angles = np.arccos(np.clip((nodes - interval.center) / (2 * interval.radius), -1, 1))
    values = np.array([rows[0] * f(interval.boundary(angles)) for f in problem.functions]).T
    basis = rows[0][:, None] * np.cos(np.outer(angles, np.arange(degree + 1)))
    basis[:, 1:] *= 2
    coefficients = np.linalg.lstsq(basis, values, rcond=1e-7)[0]
    deviation = np.sqrt(2 * problem.matrix.n) * np.hypot.reduce(abs(values - basis @ coefficients))
    series = [Series(one, 0.0, True) for one in coefficients.T]
    polynomials = fitting.with_rounding(problem.matrix, interval, series)
    stated, offers = dataclasses.replace(problem, polynomials=polynomials, exact=True), []
    for method in sweep.offer, ball.offer:
        with contextlib.suppress(Unsuitable, LimitError):
            offers.append(method(stated, ceiling))
    offers = [one for one in offers if one.memory <= problem.options.max_memory / 2]
    exact = min(offers, key=lambda one: one.work, default=None)
    return _Rung(polynomials, exact, deviation) if exact and exact.work <= ceiling else None


def _cheapest(
    sampler: Sampler, measure: Measure, target: np.ndarray, ceiling: float, above: int = 0
) -> tuple[float, _Rung | None]:
    best, block = None, sampler.block_work(sampler.steps())
    fewest = float(first_samples(1))
    for degree in (degree for degree in _DEGREES if degree > above):
        rung = _rung(sampler.problem, measure, degree, ceiling - fewest / LANES * block)
        if rung is None:
            break
        floor = sampler.problem.matrix.n * rung.polynomials.error(degree)
        probes = np.max((QUANTILE * rung.deviation / (1 - QUADRATURE_SHARE) / target) ** 2)
        work = rung.exact.work + max(probes, fewest) / LANES * block
        if work < ceiling and (floor <= target / 100).all():
            best, ceiling = rung, work
    return ceiling, best


def _run(sampler: Sampler, first: _Rung, work: float, budget: float) -> Outcome:
    problem, matrix = sampler.problem, sampler.problem.matrix
    partition, tolerance = sampler.partitioner.build(0), problem.tolerance(sampler.scale)
    measure, degree = matrix.shared(Measure.of_sample), first.polynomials.last_degree
    if measure.depth < degree and 10 * (degree + _SPARE_NODES) * ritz.step_work(matrix) < work:
        measure = matrix.shared(Measure.of_whole)
        first = _rung(problem, measure, degree, np.inf) or first

    def make(rung: _Rung) -> Sample:
        assert partition is not None
        found, none = rung.exact.run(budget), np.zeros(0)
        sampler.spent += rung.exact.work
        known = Round(found.value, found.error, found.error, none, none, np.inf)
        return Sample(sampler, partition, control=(rung.polynomials, known))

    def ladder(sample: Sample, target: np.ndarray) -> Upgrade | None:
        assert sample.control is not None
        more, above = sample.work_to(target), sample.control.last_degree
        now = _rung(problem, measure, above, np.inf) or first
        seen = sample.estimate.deviation * np.sqrt(sample.probes) / now.deviation
        work, rung = _cheapest(sampler, measure, target / np.nan_to_num(seen), more, above)
        return rung and Upgrade(work, functools.partial(make, rung))

    sample = make(first).start(sampler.goal(0, tolerance, True), budget)
    sample, cause = pursue(sample, ladder, budget)
    assert sample.control is not None
    return sample.outcome(cause).but(degree=sample.control.last_degree)
