"""The diagonal of f(A) as the mean of z * f(A) z over Rademacher vectors z, with a control variate.

This is the estimator of Bekas, Kokiopoulou and Saad (2007). An entry's noise is a sum of random
signs times the rest of its row, so Hoeffding's bound holds for it, with the standard deviation of
one sample. The union bound over all entries gives one interval.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastdiag.approximation.measure import Measure
from fastdiag.candidates import Budget, Candidate, Estimate
from fastdiag.candidates.records import BEST_EFFORT
from fastdiag.core import Staged
from fastdiag.matrix.base import Matrix
from fastdiag.projection import arnoldi
from fastdiag.projection.task import Task, new_task
from fastdiag.quantities import Outcome, Problem
from fastdiag.recurrence import engine
from fastdiag.runtime import cost, execution, threads
from fastdiag.sampling import LANES, Step, monte_carlo
from fastdiag.sampling.control import LOW_DEGREE, Control, Controls

_FEWEST = 32  # samples whose variance is believed
_RISK, _RISK_OF_THE_VARIANCE = 0.005, 0.002  # the rest is room for stopping on the samples
_SHARE = 0.1  # of the tolerance, for the polynomial
_WORST_ROW = 1.5  # tuned: its standard deviation over the mean one, for a guess
_MOST_GROWTH, _ARNOLDI_STEPS = 8, 60
_LONGEST_GAMBLE = 10 * BEST_EFFORT


def estimate(problem: Problem, exact: Sequence[Estimate]) -> Staged[Candidate]:
    matrix, options = problem.matrix, problem.options
    yield _FEWEST * _probe_work(problem, 4)
    degree, plain = _ARNOLDI_STEPS, np.ones(len(problem.functions))
    if _has_polynomial(matrix):
        polynomial = yield from problem.fit()
        degree = problem.degree(1 / _SHARE)
        plain = np.hypot.reduce(np.abs(polynomial.coefficients(degree + 1)[:, 1:]), axis=1)
    fixed = options.samples if isinstance(options.samples, int) else None
    fixed = fixed or (None if options.degree is None else _FEWEST)
    one = _probe_work(problem, degree)
    yield min((fixed or _FEWEST) * one, options.max_work)

    def sampling(deviation: np.ndarray) -> float:
        noise = _WORST_ROW * deviation * _quantile(matrix.n) / (1 - _SHARE) / problem.tolerance
        return one * (fixed or _FEWEST + min(np.nan_to_num(noise, nan=0).max(), 1e100) ** 2)

    work, control = sampling(plain), None
    if matrix.hermitian and matrix.stored and not fixed:
        controls = Controls(problem, matrix.derived(Measure.of_sample), exact)
        work, control = yield from controls.best(sampling, work, options.max_work / 2)
        if control and work > options.max_work and control.exact.work > BEST_EFFORT:
            control = controls.of_degree(LOW_DEGREE, BEST_EFFORT)

    def run(budget: Budget) -> Iterator[Outcome]:
        yield monte_carlo(_Estimator(problem, degree, control, fixed, budget), problem, budget)

    memory = _memory(problem)[0] + (control.exact.memory if control else 0)
    # A best effort that is likely to have no correct digit is not worth a long wait.
    noise = problem.tolerance * np.sqrt(work / (_FEWEST * one))
    affordable = options.max_work if (noise < problem.scale).any() else _LONGEST_GAMBLE
    anytime = not fixed and _FEWEST * one <= min(affordable, options.max_work)
    return Candidate(run, work, memory, "confidence", degree, anytime=anytime)


def _has_polynomial(matrix: Matrix) -> bool:
    """Any other matrix has no enclosure, and takes Arnoldi."""
    return matrix.has_entries or matrix.hermitian


def _probe_work(problem: Problem, degree: int) -> float:
    one = (degree + 1) * engine.step_work(problem.matrix, 1)
    return len(problem.functions) * (one + cost(calls=20, streamed=300 * problem.matrix.n))


def _memory(problem: Problem) -> tuple[float, float]:
    """The bytes on one thread, and those that each further thread adds."""
    matrix = problem.matrix
    vectors = (
        5 * LANES + 12 * len(problem.functions) + (0 if matrix.has_entries else _ARNOLDI_STEPS)
    )
    each = vectors * matrix.dtype.itemsize * matrix.n
    return engine.memory(matrix) + each, each


def _quantile(n: int) -> float:
    """The noise of one sample that no entry exceeds, in deviations. It allows for complex ones."""
    return float(np.sqrt(2 * np.log(4 * n / _RISK)))


def _inflation(count: float) -> float:
    """How many times too low the standard deviation of so many samples may be."""
    from scipy.special import chdtri

    if count < _FEWEST // 2:  # so few samples of two values may all agree
        return np.inf
    freedom = min(count, 1e6) - 1
    return float(np.sqrt(freedom / chdtri(freedom, 1 - _RISK_OF_THE_VARIANCE)))


class _Job(NamedTuple):
    """A recurrence with a row of `coefficients` for each function, or else Arnoldi's tasks."""

    n: int
    entropy: int
    recurrence: engine.Recurrence | engine.OperatorRecurrence | None
    coefficients: np.ndarray
    tasks: list[Task]


class _Estimator:
    """The mean of the samples and their squared distances from it, by Chan's pairwise update."""

    def __init__(
        self,
        problem: Problem,
        degree: int,
        control: Control | None,
        fixed: int | None,
        budget: Budget,
    ) -> None:
        self._problem, self._degree, self._fixed, matrix = problem, degree, fixed, problem.matrix
        self._known, self._bias, self._is_real = (
            np.zeros(1),
            np.zeros(len(problem.functions)),
            False,
        )
        job = _Job(matrix.n, problem.options.entropy(), None, np.zeros(0), [])
        if _has_polynomial(matrix):
            polynomial = problem.approximation
            most = max(degree, control.polynomials.last_degree if control else 0)
            coefficients, self._bias = polynomial.coefficients(most), polynomial.error(most)
            if control:
                known = control.exact.first_outcome(budget)
                coefficients = coefficients - control.polynomials.coefficients(most)
                self._known, self._bias = known.value, self._bias + 2 * known.error
            job = job._replace(
                recurrence=engine.recurrence_for(matrix, polynomial.enclosure),
                coefficients=coefficients,
            )
            self._is_real = matrix.hermitian and not polynomial.is_complex
        else:
            pairs = zip(
                problem.functions, _SHARE * problem.tolerance / np.sqrt(matrix.n), strict=True
            )
            job.tasks.extend(
                new_task(matrix, f, 0.0, goal, 5 * _ARNOLDI_STEPS) for f, goal in pairs
            )
        self._runner = execution.Runner(problem.options, "probes", job)
        self._count, self._mean, self._squares, self._worst = (
            0,
            np.zeros(1),
            np.zeros(1),
            0 * self._bias,
        )
        self._draw(fixed or _FEWEST)

    @property
    def spent(self) -> float:
        return self._count * _probe_work(self._problem, self._degree)

    @property
    def floor(self) -> np.ndarray:
        return 2 * (self._bias + self._worst)

    def outcome(self) -> Outcome:
        """A higher degree would help where the bias is a large part of the error."""
        value, error = self._mean + self._known, self._noise + self._bias + self._worst
        info = {"probes": self._count, "matvecs": self._count * self._degree}
        improvable = bool((self._noise <= self.floor).any())
        return Outcome(
            value.real if self._is_real else value,
            error,
            "confidence",
            self._degree,
            info,
            improvable=improvable,
        )

    def step_to(self, target: np.ndarray) -> Step:
        count, room = self._count, np.maximum(target - self._bias - self._worst, target / 2)
        wanted = count * max(min(np.max(self._noise / room), 1e100) ** 2, 1.1)
        wanted = max(wanted * (_inflation(wanted) / _inflation(count)) ** 2, count + LANES)
        total = LANES * np.ceil(min(wanted, _MOST_GROWTH * count) / LANES)
        work = np.inf if self._fixed else (wanted / count - 1) * self.spent
        return Step(work, lambda: self._draw(int(total)))

    def _draw(self, count: int) -> None:
        """Go on to this many samples."""
        problem = self._problem
        tasks = [(first, min(count - first, LANES)) for first in range(self._count, count, LANES)]
        blocks = self._runner.map(
            _block, tasks, len(tasks), problem.matrix.tasks_at_once(*_memory(problem))
        )
        for (_, size), (mean, squares, error) in zip(tasks, blocks, strict=True):
            gap, total = mean - self._mean, self._count + size
            self._squares = self._squares + squares + self._count * size / total * np.abs(gap) ** 2
            self._mean, self._count = self._mean + size / total * gap, total
            self._worst = np.maximum(self._worst, error)
        deviation = (problem.quantity.shares * np.sqrt(self._squares / max(count - 1, 1))).max(
            axis=1
        )
        inflated = np.nan_to_num(_inflation(count) * deviation, nan=np.inf, posinf=np.inf)
        self._noise = _quantile(problem.matrix.n) / np.sqrt(count) * inflated


def _block(job: _Job, first: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | float]:
    """The mean of some samples, their squared distances from it, and the error of Arnoldi."""
    generator, errors = np.random.default_rng((job.entropy, first)), np.zeros((1, 1))
    signs = 1.0 - 2 * generator.integers(2, size=(job.n, count), dtype=np.int8)
    with threads.serial_blas(), threads.limit(1):
        if job.recurrence is not None:
            images = np.array([job.recurrence.block_series(signs, one) for one in job.coefficients])
        else:
            found = [
                [arnoldi.product(task, one) for one in signs.T / np.sqrt(job.n)]
                for task in job.tasks
            ]
            images = np.sqrt(job.n) * np.array([[one[0] for one in row] for row in found]).swapaxes(
                1, 2
            )
            errors = np.sqrt(job.n) * np.array([[one[1].error for one in row] for row in found])
    samples = images * signs
    mean = np.einsum("fik->fi", samples) / count
    samples -= mean[..., None]
    return mean, np.einsum("fik,fik->fi", samples, samples.conj()).real, errors.max(axis=1)
