"""The Chebyshev moments of unit vectors, or the mean ones of normal vectors."""

from typing import NamedTuple

import numpy as np

from fastdiag.approximation.enclosure import Enclosure
from fastdiag.approximation.rounding import Rounding
from fastdiag.core.limits import EPS
from fastdiag.matrix.base import Matrix
from fastdiag.matrix.moments import Moments
from fastdiag.methods.recurrence import engine
from fastdiag.methods.weights import alarm_of
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import execution, threads
from fastdiag.runtime.prices import price


class _Products(NamedTuple):
    """The recurrence for a matrix that shows no entries."""

    matrix: Matrix
    enclosure: Enclosure

    def moments(self, vector: np.ndarray, degree: int) -> np.ndarray:
        previous, current, found = 0 * vector, vector, [vector @ vector]
        for step in range((degree + 1) // 2):
            execution.checkpoint()
            image = self.matrix.multiply(current) - self.enclosure.center * current
            image = image / self.enclosure.radius
            previous, current = current, image - previous if step else image / 2
            mixed = np.vdot(previous, current).real
            found += [2 * mixed - found[1] if step else mixed]
            found += [2 * np.vdot(current, current).real - found[0]]
        return np.array(found[: degree + 1])


def work(matrix: Matrix, degree: int, vectors: float) -> float:
    step = engine.step_work(matrix, 1) if matrix.has_entries else price(scalar=matrix.nnz, calls=20)
    return vectors * ((degree + 1) // 2 * step + price(calls=150, scalar=6 * matrix.n))


def memory(matrix: Matrix, at_once: int = 1) -> float:
    if not matrix.has_entries:
        return 8.0 * matrix.dtype.itemsize * matrix.n
    return engine.memory(matrix) + at_once * (2 * matrix.dtype.itemsize + 8.0) * matrix.n


class Source:
    """Moments on one interval. A vector is a task, and its seed follows from its number alone."""

    def __init__(self, problem: Problem, interval: Enclosure, label: str) -> None:
        self._problem, self._interval, matrix = problem, interval, problem.matrix
        kernel = (engine.Recurrence if matrix.has_entries else _Products)(matrix, interval)
        entropy = int(np.random.default_rng(problem.options.rng).integers(2**63))
        self._runner = execution.Runner(problem.options, label, (kernel, matrix.n, entropy))
        self._sum: np.ndarray = np.zeros(0)
        self.samples = 0

    def sampled(self, degree: int, samples: int) -> Moments:
        """From so many vectors in all. The degree stays that of the first call."""
        new = self._found(degree, np.arange(self.samples, samples), True)
        self._sum, self.samples = new.sum(axis=0) + (self._sum if self.samples else 0), samples
        energy = self._sum[0] / samples / self._problem.matrix.n
        return self._record(self._sum / self._sum[0], None, samples, energy)

    def local(self, degree: int, rows: np.ndarray) -> Moments:
        return self._record(self._found(degree, rows, False).T, rows, 0, 1.0)

    def _found(self, degree: int, numbers: np.ndarray, random: bool) -> np.ndarray:
        matrix, cap = self._problem.matrix, self._problem.options.max_memory
        count = execution.chunk_count(work(matrix, degree, len(numbers)))
        tasks = [(degree, numbers[a:b], random) for a, b in execution.ranges(len(numbers), count)]
        # A caller's operator need not be safe on two threads.
        counts = range(2, matrix.has_entries * threads.count() + 1)
        most = 1 + sum(memory(matrix, count) <= cap for count in counts)
        return np.vstack(
            [np.zeros((0, degree + 1)), *self._runner.map(_of, tasks, len(tasks), most)]
        )

    def _record(
        self, values: np.ndarray, rows: np.ndarray | None, samples: int, energy: float
    ) -> Moments:
        matrix, interval, k = self._problem.matrix, self._interval, np.arange(len(values))
        if not np.abs(values).max(initial=0) <= 1.001:
            raise ValueError(alarm_of(self._problem, interval) or "the moments of A overflow")
        model = Rounding.of(matrix, interval, len(k) - 1, True)
        terms = matrix.n / (4 if matrix.has_entries else 1) if samples else model.terms
        rounding = model.step * k * (k + 1) / 2 + 2 * EPS * (terms + samples + 16)
        ends = float(interval.ends[0]), float(interval.ends[1])
        return Moments(values, ends, matrix.n, rows, samples, rounding, energy, interval.proven)


def _of(job: tuple, degree: int, numbers: np.ndarray, random: bool) -> np.ndarray:
    """The moments of each unit vector, or the sum of those of the random ones."""
    kernel, n, entropy = job
    with threads.serial_blas():
        if not random:
            return np.array([kernel.moments(np.eye(1, n, row)[0], degree) for row in numbers])
        normal = (np.random.default_rng((entropy, k)).standard_normal(n) for k in numbers)
        return np.atleast_2d(sum(kernel.moments(vector, degree) for vector in normal))
