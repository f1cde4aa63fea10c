"""The Chebyshev moments of unit vectors, or the mean ones of normal vectors, by the recurrence."""

import numpy as np

from fastdiag.approximation.rounding import Rounding
from fastdiag.candidates.weights import alarm_of
from fastdiag.core import EPS
from fastdiag.matrix.base import Matrix
from fastdiag.matrix.moments import Moments
from fastdiag.quantities import Problem
from fastdiag.recurrence import engine
from fastdiag.runtime import cost, execution, threads
from fastdiag.spectrum import Enclosure


def work(matrix: Matrix, degree: int, vectors: float) -> float:
    """The cost of so many vectors. A step gives two moments."""
    one = (degree + 1) // 2 * engine.step_work(matrix, 1) + cost(calls=150, scalar=6 * matrix.n)
    return vectors * one


def memory(matrix: Matrix) -> tuple[float, float]:
    """The bytes on one thread, and those that each further thread adds."""
    each = (2 * matrix.dtype.itemsize + 8.0) * matrix.n
    return engine.memory(matrix) + each, each


class Source:
    """Moments of one degree on one interval. A vector's seed follows from its number alone."""

    def __init__(self, problem: Problem, interval: Enclosure, degree: int) -> None:
        self._problem, self._interval, self._degree = problem, interval, degree
        job = engine.recurrence_for(problem.matrix, interval), degree, problem.options.entropy()
        self._runner = execution.Runner(problem.options, "vectors", job)
        self._sum, self.samples = np.zeros(degree + 1), 0

    def sampled(self, samples: int) -> Moments:
        """The moments of the trace, from so many vectors in all."""
        self._sum += self._computed(np.arange(self.samples, samples), True).sum(axis=0)
        self.samples, energy = samples, self._sum[0] / samples / self._problem.matrix.n
        return self._record(self._sum / self._sum[0], None, energy)

    def local(self, rows: np.ndarray) -> Moments:
        return self._record(self._computed(rows, False).T, rows, 1.0)

    def _computed(self, numbers: np.ndarray, random: bool) -> np.ndarray:
        matrix = self._problem.matrix
        count = execution.chunk_count(work(matrix, self._degree, len(numbers)))
        tasks = [(numbers[a:b], random) for a, b in execution.ranges(len(numbers), count)]
        found = self._runner.map(_moments, tasks, len(tasks), matrix.tasks_at_once(*memory(matrix)))
        return np.vstack([np.zeros((0, self._degree + 1)), *found])

    def _record(self, values: np.ndarray, rows: np.ndarray | None, energy: float) -> Moments:
        matrix, interval, k = self._problem.matrix, self._interval, np.arange(len(values))
        if not np.abs(values).max(initial=0) <= 1.001:
            raise ValueError(alarm_of(self._problem, interval) or "the moments of A overflow")
        model = Rounding.of(matrix, interval, self._degree, True)
        terms = matrix.n / (4 if matrix.has_entries else 1) if self.samples else model.terms
        rounding = model.step * k * (k + 1) / 2 + 2 * EPS * (terms + self.samples + 16)
        ends = float(interval.ends[0]), float(interval.ends[1])
        return Moments(
            values, ends, matrix.n, rows, self.samples, rounding, energy, interval.proven
        )


def _moments(job: tuple, numbers: np.ndarray, random: bool) -> np.ndarray:
    """The moments of each unit vector, or the sum of those of the random ones."""
    recurrence, degree, entropy = job
    with threads.serial_blas():
        if not random:
            return np.array(
                [recurrence.moments(np.eye(1, recurrence.n, row)[0], degree) for row in numbers]
            )
        normal = (
            np.random.default_rng((entropy, k)).standard_normal(recurrence.n) for k in numbers
        )
        return np.atleast_2d(sum(recurrence.moments(vector, degree) for vector in normal))
