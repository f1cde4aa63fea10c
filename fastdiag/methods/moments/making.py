"""The `Moments` that a caller asks for: by the recurrence, or exactly from another method."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from fastdiag.approximation import Approximation, Series
from fastdiag.candidates import Budget, Candidate, Estimate
from fastdiag.core import Staged, Unsuitable
from fastdiag.matrix.moments import Moments
from fastdiag.methods.moments import source
from fastdiag.quantities import Kind, Outcome, Problem
from fastdiag.quantities.density import ChebyshevMoments
from fastdiag.scalar.function import Function
from fastdiag.spectrum import Enclosure

_MOST_POLYNOMIALS = 1000  # the degree up to which a table of all the polynomials is small
_CHEAP = 4e9  # operations that exact moments of the trace are always worth
_REMEDY = "lower the degree"


def _interval(problem: Problem) -> Staged[Enclosure]:
    """The tightest interval, since its width sets what a degree resolves."""
    return problem.staged("interval", problem.intervals.tightest)


def _outcome(moments: Moments) -> Outcome:
    return Outcome([moments], np.zeros(1), "bound", moments.degree, scale=np.ones(1))


def by_recurrence(problem: Problem) -> Staged[Candidate]:
    """Local moments, or sampled ones of the trace. Those yield to affordable exact ones."""
    matrix, need = problem.matrix, cast(ChebyshevMoments, problem.need)
    sampled, interval = need.source.kind is Kind.TRACE, (yield from _interval(problem))

    def run(budget: Budget) -> Iterator[Outcome]:
        moments = source.Source(problem, interval, need.degree)
        yield _outcome(
            moments.sampled(need.samples) if sampled else moments.local(need.source.rows)
        )

    work = source.work(matrix, need.degree, need.samples if sampled else len(need.source.rows))
    handicap = max(4, _CHEAP / work) if sampled else 0.5
    return Candidate(
        run, work, source.memory(matrix)[0], "bound", remedy=_REMEDY, handicap=handicap
    )


def exactly(estimate: Estimate, takes_polynomials: bool = True) -> Estimate:
    """The moments as the traces or the entries of the Chebyshev polynomials, by this method."""

    def of_polynomials(problem: Problem) -> Staged[Candidate]:
        matrix, need = problem.matrix, cast(ChebyshevMoments, problem.need)
        if need.source.is_empty or takes_polynomials and need.degree > _MOST_POLYNOMIALS:
            raise Unsuitable(f"it needs some rows, and a degree of at most {_MOST_POLYNOMIALS}")
        interval, degrees = (yield from _interval(problem)), range(need.degree + 1)
        functions = tuple(
            Function(f"T_{k}", functools.partial(_chebyshev, k, interval)) for k in degrees
        )
        stated = Problem(
            need.source, matrix, functions, replace(problem.options, rtol=0.0, atol=np.inf)
        )
        if takes_polynomials:
            series = Series.of(np.diag(np.append(1.0, np.full(need.degree, 0.5))))
            stated = stated.exactly(Approximation(matrix, interval, series, stated.paired))
        candidate = yield from estimate(stated)

        def run(budget: Budget) -> Iterator[Outcome]:
            outcome, count = candidate.first_outcome(budget), need.source.weight(2)
            rows = need.source.rows if need.source.kind is Kind.ENTRIES else None
            ends = float(interval.ends[0]), float(interval.ends[1])
            record = ends, matrix.n, rows, 0, outcome.error / count, 1.0, interval.proven
            yield _outcome(Moments(outcome.value.real / count, *record))

        return Candidate(run, candidate.work, candidate.memory, "bound", remedy=_REMEDY)

    return of_polynomials


def _chebyshev(k: int, interval: Enclosure, x: np.ndarray) -> np.ndarray:
    return np.cos(k * np.arccos((x - interval.center) / (2 * interval.capacity) + 0j)).real
