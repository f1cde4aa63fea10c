"""The diagonal of f(A) as the mean of z * f(A) z over random signs z, less a control polynomial.

An entry's noise is a sum of random signs times the rest of its row, so Hoeffding's bound holds for
it, with the deviation of one sample. The union over all entries gives one interval.
"""

import functools
from typing import NamedTuple

import numpy as np

from fastdiag.approximation.measure import Measure
from fastdiag.approximation.polynomial import Approximation
from fastdiag.matrix.base import Matrix
from fastdiag.methods.krylov import arnoldi
from fastdiag.methods.krylov.iteration import Task
from fastdiag.methods.offer import Offer, Outbid
from fastdiag.methods.probing import control
from fastdiag.methods.probing.lanczos import LANES
from fastdiag.methods.probing.sequential import BEST_EFFORT, beyond
from fastdiag.methods.recurrence import engine
from fastdiag.quantities.diagonal import Diagonal
from fastdiag.quantities.outcome import Outcome, magnitudes
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import execution, threads
from fastdiag.runtime.prices import price
from fastdiag.scalar.function import Function

_FEWEST = 32  # samples whose variance is believed
_RISK, _RISK_OF_THE_VARIANCE = 0.005, 0.002  # the rest is room for stopping on the samples
_SHARE = 0.1  # of the tolerance, for the polynomial
_WORST_ROW = 1.5  # empirical: its deviation over the mean one, for a guess
_MOST_GROWTH, _ARNOLDI_STEPS = 8, 60


class _Job(NamedTuple):
    """Without `coefficients`, Arnoldi serves."""

    source: engine.Recurrence | Matrix
    polynomial: Approximation | None
    coefficients: np.ndarray | None
    functions: tuple[Function, ...]
    accuracy: np.ndarray
    entropy: int


def offer(problem: Problem, ceiling: float) -> Offer:
    problem.require(Diagonal)
    matrix, options = problem.matrix, problem.options
    if _FEWEST * _probe_work(problem, 4) > ceiling:
        raise Outbid
    polynomial = problem.approximation if matrix.has_entries or matrix.hermitian else None
    scale = problem.scale if polynomial else np.ones(len(problem.functions))
    degree = problem.degree(factor=1 / _SHARE) if polynomial else _ARNOLDI_STEPS
    one, tolerance = _probe_work(problem, degree), problem.tolerance(scale)
    fixed = options.samples if isinstance(options.samples, int) else None
    fixed = fixed or (None if options.degree is None else _FEWEST)

    def sampling(deviation: np.ndarray) -> float:
        noise = _WORST_ROW * deviation * _unit(problem) / (1 - _SHARE) / tolerance
        return one * (fixed or _FEWEST + min(np.nan_to_num(noise, nan=0).max(), 1e100) ** 2)

    plain = scale
    if polynomial:
        plain = np.hypot.reduce(np.abs(polynomial.coefficients(degree + 1)[:, 1:]), axis=1)
    work, rung = sampling(plain), None
    if matrix.hermitian and matrix.stored and not fixed:
        most = min(work, ceiling, options.max_work / 2)
        work, rung = control.cheapest(
            problem, matrix.shared(Measure.of_sample), sampling, work, most
        )
    if rung and work > options.max_work and rung.exact.work > BEST_EFFORT:
        rung = control.rung(problem, matrix.shared(Measure.of_sample), 4, BEST_EFFORT)
    run = functools.partial(_run, problem, polynomial, degree, rung, fixed, tolerance)
    memory = _memory(problem, 1) + (rung.exact.memory if rung else 0)
    anytime = not fixed and _FEWEST * one <= options.max_work
    return Offer(degree, work, memory, "confidence", run, anytime=anytime)


def _probe_work(problem: Problem, degree: int) -> float:
    matrix, count = problem.matrix, len(problem.functions)
    step = price(scalar=2 * matrix.nnz, calls=10)
    step = engine.step_work(matrix, 1) if matrix.has_entries else step
    return count * ((degree + 1) * step + price(calls=20, streamed=300 * matrix.n))


def _memory(problem: Problem, at_once: int) -> float:
    matrix = problem.matrix
    vectors = 5 * LANES + 12 * len(problem.functions) + _ARNOLDI_STEPS * (not matrix.has_entries)
    layout = engine.memory(matrix) if matrix.has_entries else 0
    return layout + at_once * vectors * matrix.dtype.itemsize * matrix.n


def _unit(problem: Problem) -> float:
    """The noise of one sample that no entry exceeds, in deviations. It allows for complex ones."""
    return float(np.sqrt(2 * np.log(4 * problem.matrix.n / _RISK)))


def _run(
    problem: Problem,
    polynomial: Approximation | None,
    degree: int,
    rung: control.Rung | None,
    fixed: int | None,
    tolerance: np.ndarray,
    budget: float,
) -> Outcome:
    """Once more at a higher degree, if the guess of the scale proves too high."""
    known = rung.exact.run(budget) if rung else None
    while True:
        sums = _Sums(problem, polynomial, degree, rung, known, tolerance)
        outcome = sums.pursue(fixed, budget)
        if (
            not polynomial
            or fixed
            or outcome.cause
            or outcome.overflows
            or problem.accepts(outcome)
        ):
            return outcome
        if (higher := problem.degree(problem.least_scale(outcome), 1 / _SHARE)) <= degree:
            return outcome
        degree = higher


class _Sums:
    """The mean of the samples, and their squared distances from it."""

    def __init__(
        self,
        problem: Problem,
        polynomial: Approximation | None,
        degree: int,
        rung: control.Rung | None,
        known: Outcome | None,
        tolerance: np.ndarray,
    ) -> None:
        self._problem, self._known, matrix, coefficients = problem, known, problem.matrix, None
        self._degree, self._bias = degree, np.zeros(len(problem.functions))
        if polynomial:
            most = max(degree, rung.polynomials.last_degree if rung else 0)
            coefficients, self._bias = polynomial.coefficients(most), polynomial.error(most)
            if rung and known:
                coefficients = coefficients - rung.polynomials.coefficients(most)
                self._bias = self._bias + 2 * known.error
        source: engine.Recurrence | Matrix = matrix
        if polynomial and matrix.has_entries:
            source = engine.Recurrence(matrix, polynomial.enclosure)
        entropy = int(np.random.default_rng(problem.options.rng).integers(2**63))
        job = _Job(source, polynomial, coefficients, problem.functions, _SHARE * tolerance, entropy)
        self._runner = execution.Runner(problem.options, "stochastic-diagonal", job)
        self._count, self._one = 0, _probe_work(problem, degree)
        self._mean = self._squares = self._worst = np.zeros((1, 1))

    def pursue(self, fixed: int | None, budget: float) -> Outcome:
        problem, wanted, cause = self._problem, float(fixed or _FEWEST), ""
        while True:
            self._draw(int(wanted))
            outcome, noise = self._outcome()
            if outcome.overflows or problem.accepts(outcome):
                return outcome
            if fixed or cause:
                return outcome.but(
                    cause=cause or "that is all that these samples give; raise samples"
                )
            tolerance, bias = (
                problem.tolerance(problem.reduced(outcome).scale),
                outcome.error - noise,
            )
            if (bias > tolerance / 2).any() and (noise < bias).all():
                return outcome
            room = np.maximum(tolerance - bias, np.maximum(tolerance, bias) / 2)
            wanted = self._count * max(min(np.max(noise / room), 1e100) ** 2, 1.1)
            wanted *= (self._doubt(wanted) / self._doubt(self._count)) ** 2
            if wanted * self._one > budget:
                cause = beyond(wanted * self._one)
                # A budget below max_work is the price of another method, which now takes over.
                wanted = (budget >= problem.options.max_work) * min(budget, BEST_EFFORT) / self._one
                if wanted < 1.5 * self._count:
                    return outcome.but(cause=cause)
            wanted = LANES * np.ceil(
                np.clip(wanted, self._count + 1, _MOST_GROWTH * self._count) / LANES
            )

    def _draw(self, count: int) -> None:
        problem, firsts = self._problem, range(self._count, count, LANES)
        counts = range(2, problem.matrix.has_entries * threads.count() + 1)
        most = 1 + sum(_memory(problem, one) <= problem.options.max_memory for one in counts)
        tasks = [(first, min(count - first, LANES)) for first in firsts]
        for (_, size), found in zip(
            tasks, self._runner.map(_block, tasks, len(tasks), most), strict=True
        ):
            (mean, squares, error), total = found, self._count + size
            gap = mean - self._mean
            self._squares = self._squares + squares + self._count * size / total * np.abs(gap) ** 2
            self._mean, self._count = self._mean + size / total * gap, total
            self._worst = np.maximum(self._worst, error)

    @staticmethod
    def _doubt(count: float) -> float:
        """How much too low a sample's deviation may be."""
        from scipy.special import chdtri

        count = min(count, 1e6)
        enough = count >= _FEWEST // 2  # fewer samples of two values may all agree
        return (
            np.sqrt((count - 1) / chdtri(count - 1, 1 - _RISK_OF_THE_VARIANCE))
            if enough
            else np.inf
        )

    def _outcome(self) -> tuple[Outcome, np.ndarray]:
        problem, count = self._problem, self._count
        value = self._mean + (self._known.value if self._known else 0)
        value = value.real if self._is_real else value
        deviation = (problem.quantity.shares * np.sqrt(self._squares / max(count - 1, 1))).max(
            axis=1
        )
        noise = (
            _unit(problem)
            / np.sqrt(count)
            * np.nan_to_num(self._doubt(count) * deviation, nan=np.inf, posinf=np.inf)
        )
        info = {"probes": count, "matvecs": count * self._degree}
        error = noise + self._bias + self._worst[0]
        return Outcome(value, error, magnitudes(value), "confidence", self._degree, info), noise

    @property
    def _is_real(self) -> bool:
        problem = self._problem
        return problem.matrix.hermitian and not problem.approximation.is_complex


def _block(job: _Job, first: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean of some samples, their squared distances from it, and Arnoldi's error."""
    source, errors = job.source, np.zeros(len(job.functions))
    bits = np.random.default_rng((job.entropy, first)).integers(
        2, size=(source.n, count), dtype=np.int8
    )
    signs = 1.0 - 2 * bits
    with threads.serial_blas(), threads.limit(1):
        if isinstance(source, engine.Recurrence):
            assert job.coefficients is not None
            images = np.array([source.block_series(signs, one) for one in job.coefficients])
        elif job.polynomial and job.coefficients is not None:
            images = job.polynomial.times(source, signs, job.coefficients.shape[1] - 1)
        else:
            images = np.zeros((len(errors), *signs.shape), complex)
            for at, lane in np.ndindex(len(errors), count):
                images[at, :, lane], error = _by_arnoldi(source, job, at, signs[:, lane])
                errors[at] = np.maximum(errors[at], error)
            images = images if source.is_complex or images.imag.any() else images.real
    samples = images * signs
    mean = np.einsum("fik->fi", samples) / count
    samples -= mean[..., None]
    return mean, np.einsum("fik,fik->fi", samples, samples.conj()).real, errors


def _by_arnoldi(matrix: Matrix, job: _Job, at: int, signs: np.ndarray) -> tuple[np.ndarray, float]:
    length = np.sqrt(matrix.n)
    task = Task(
        matrix,
        job.functions[at],
        (-np.inf, np.inf),
        None,
        5 * _ARNOLDI_STEPS,
        1e-300,
        job.accuracy[at] / length,
    )
    image, iterate, _ = arnoldi.product(task, signs / length)
    return length * image, length * iterate.error
