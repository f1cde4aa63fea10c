"""The traces of a density's peaks from the moments of normal vectors, with one interval for all."""

import functools

import numpy as np

from fastdiag.approximation import means
from fastdiag.methods.offer import Offer, Outbid
from fastdiag.methods.probing.sequential import BEST_EFFORT, beyond
from fastdiag.methods.recurrence import engine, moments
from fastdiag.quantities.diagonal import Trace
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.runtime.prices import price

_PEAK = 2  # a density's largest value over its mean, for a guess
_MOST_GROWTH = 16


def offer(problem: Problem, ceiling: float) -> Offer:
    problem.require(Trace)
    matrix, options = problem.matrix, problem.options
    if moments.work(matrix, 8, 1) > ceiling:
        raise Outbid
    degree, approximation = max(problem.degree(), 1), problem.approximation
    degree = min(degree, approximation.last_degree + 1)
    # A peak's variance over the spectrum is at most its height times its mean.
    height, density = 2 * np.abs(approximation.coefficients(degree)).sum(axis=1), problem.scale
    noise = means.unit_noise(matrix.n, len(height)) * np.sqrt(height * _PEAK * density) * matrix.n
    wanted = np.minimum(noise / problem.tolerance(_PEAK * density), 1e50).max() ** 2
    fixed = options.samples if isinstance(options.samples, int) else None
    samples = fixed or (8 if options.degree is not None else 2 * np.ceil(wanted / 2))
    looks = 2 * len(height) * price(calls=200, scalar=30 * approximation.last_degree)
    work = engine.setup_work(matrix) + moments.work(matrix, degree, samples) + looks
    fixed = fixed or (8 if options.degree is not None else None)
    run = functools.partial(_run, problem, degree, fixed, int(min(max(samples / 8, 2), 32)))
    anytime = not fixed and moments.work(matrix, degree, 2) <= options.max_work
    return Offer(degree, work, moments.memory(matrix), "confidence", run, anytime=anytime)


def _run(problem: Problem, degree: int, fixed: int | None, first: int, budget: float) -> Outcome:
    approximation, n = problem.approximation, problem.matrix.n
    source = moments.Source(problem, approximation.enclosure, "stochastic-full")
    one, cause = moments.work(problem.matrix, degree, 1), ""
    samples = fixed or max(min(first, int(budget / one)), 2)
    while True:
        found = source.sampled(degree, samples)
        value, bias, noise = means.means(found, problem.functions, approximation.series)
        info = {"parts": 1, "probes": samples, "matvecs": samples * ((degree + 1) // 2)}
        outcome = Outcome(n * value, n * (bias + noise), n * abs(value), "confidence", degree, info)
        if problem.accepts(outcome) or cause:
            return outcome.but(cause=cause)
        if fixed:
            return outcome.but(cause="that is all that these samples give; raise samples")
        tolerance = problem.tolerance(problem.reduced(outcome).scale) / n
        wanted = samples * np.max(noise / np.maximum(tolerance - bias, tolerance / 4)) ** 2
        if wanted <= samples:
            return outcome
        if wanted * one > budget:
            cause = beyond(wanted * one)
            # A budget below max_work is the price of another method, which now takes over.
            wanted = (budget >= problem.options.max_work) * min(budget, BEST_EFFORT) / one
            if wanted < 2 * samples:
                return outcome.but(cause=cause)
        samples = 2 * int(min(1.02 * wanted, _MOST_GROWTH * samples) / 2 + 1)
