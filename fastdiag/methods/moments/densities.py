"""A density of states from moments: local ones that are exact, or sampled ones of the trace.

The samples give one interval for all energies at once.
"""

from collections.abc import Iterator

import numpy as np

from fastdiag.approximation import means
from fastdiag.candidates import Budget, Candidate, polynomial_candidate
from fastdiag.core import Staged, Unsuitable
from fastdiag.methods.moments import source
from fastdiag.quantities import Outcome, Problem
from fastdiag.quantities.base import Feature
from fastdiag.recurrence import engine
from fastdiag.runtime import cost
from fastdiag.sampling import Step, monte_carlo

_PEAK = 2  # tuned: a density's largest value over its mean, for a guess
_MOST_GROWTH = 16


def _require_density(problem: Problem) -> None:
    if Feature.PEAKS not in problem.quantity.features:
        raise Unsuitable("it serves only densities")


def _reading_work(problem: Problem) -> float:
    terms = len(problem.functions) * problem.approximation.last_degree
    return engine.setup_work(problem.matrix) + cost(calls=200, series=terms / 2)


def local(problem: Problem) -> Staged[Candidate]:
    _require_density(problem)
    matrix, rows = problem.matrix, problem.need.rows
    yield source.work(matrix, 8, len(rows))
    approximation = yield from problem.fit()

    def costs(degree: int) -> tuple[float, float]:
        memory = source.memory(matrix)[0] + 24.0 * degree * len(rows)
        return source.work(matrix, degree, len(rows)) + _reading_work(problem), memory

    def compute(degree: int) -> Outcome:
        moments = source.Source(problem, approximation.enclosure, max(degree, 1)).local(rows)
        value, error, _ = means.means(moments, problem.functions, approximation.series)
        info = {"matvecs": len(rows) * ((degree + 1) // 2)}
        return Outcome(value, error, approximation.error_kind, degree, info)

    return polynomial_candidate(problem, costs, compute, sharpens=False)


def sampled(problem: Problem) -> Staged[Candidate]:
    _require_density(problem)
    matrix, options = problem.matrix, problem.options
    yield source.work(matrix, 8, 1)
    approximation = yield from problem.fit()
    degree = min(max(problem.degree(), 1), approximation.last_degree + 1)
    # A peak's variance over the spectrum is at most its height times its mean.
    height, density = (
        2 * np.abs(approximation.coefficients(degree)).sum(axis=1),
        _PEAK * problem.scale,
    )
    noise = means.unit_noise(matrix.n, len(height)) * np.sqrt(height * density) * matrix.n
    wanted = np.minimum(noise / problem.tolerance_at(density), 1e50).max() ** 2
    fixed = options.samples if isinstance(options.samples, int) else None
    fixed = fixed or (8 if options.degree is not None else None)
    samples, one = fixed or 2 * np.ceil(wanted / 2), source.work(matrix, degree, 1)

    def run(budget: Budget) -> Iterator[Outcome]:
        first = fixed or int(max(min(samples / 8, 32, budget.max_work / one), 2))
        yield monte_carlo(_Estimator(problem, degree, first, bool(fixed)), problem, budget)

    work, anytime = (
        samples * one + 4 * _reading_work(problem),
        not fixed and 2 * one <= options.max_work,
    )
    return Candidate(run, work, source.memory(matrix)[0], "confidence", degree, anytime=anytime)


class _Estimator:
    def __init__(self, problem: Problem, degree: int, first: int, fixed: bool) -> None:
        self._problem, self._degree, self._fixed = problem, degree, fixed
        self._source = source.Source(problem, problem.approximation.enclosure, degree)
        self._draw(first)

    def _draw(self, samples: int) -> None:
        problem = self._problem
        found = means.means(
            self._source.sampled(samples), problem.functions, problem.approximation.series
        )
        self._value, self._bias, self._noise = (problem.matrix.n * one for one in found)
        self.spent, self.floor = (
            source.work(problem.matrix, self._degree, samples),
            4 / 3 * self._bias,
        )

    def outcome(self) -> Outcome:
        samples = self._source.samples
        info = {"parts": 1, "probes": samples, "matvecs": samples * ((self._degree + 1) // 2)}
        return Outcome(self._value, self._bias + self._noise, "confidence", self._degree, info)

    def step_to(self, target: np.ndarray) -> Step:
        growth = max(np.max(self._noise / np.maximum(target - self._bias, target / 4)) ** 2, 1.05)
        samples = 2 * int(self._source.samples * min(1.02 * growth, _MOST_GROWTH) / 2 + 1)
        return Step(
            np.inf if self._fixed else (growth - 1) * self.spent, lambda: self._draw(samples)
        )
