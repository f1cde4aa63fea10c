"""exp(tA) b in equal steps of time, for an A that is not Hermitian.

An enclosure reaches beyond the spectrum, where a long exponential is huge and its series cancels.
In a short step it is not. The error of each step grows no faster than a logarithmic norm of tA
allows. Where that proves too little, a random vector shows the growth.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastdiag.approximation import bounds, fitting
from fastdiag.approximation.enclosure import Enclosure
from fastdiag.approximation.polynomial import Approximation
from fastdiag.approximation.series import expand
from fastdiag.core.errors import Unsuitable
from fastdiag.core.limits import EPS
from fastdiag.matrix.base import StoredMatrix
from fastdiag.methods.krylov import faber
from fastdiag.methods.krylov.columns import Block, Columns
from fastdiag.methods.krylov.iteration import norm
from fastdiag.methods.offer import Offer
from fastdiag.methods.recurrence import engine
from fastdiag.methods.recurrence.engine import Recurrence
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.runtime.prices import price
from fastdiag.scalar.named import exp

_EXCESSES = 6.0, 3.0, 1.5, 0.7  # of the exponent in one step, beyond where the diagonal ends
_LONGEST = 300  # t times the enclosure's radius in one step; rounding grows with its square
_SHRINKING = 1e-3  # the guess at the answer's size, beside b
_DOUBT = 10  # how far that may be too low, so that rounding need not meet it
_PRICE_OF_AN_ESTIMATE = 2.5  # it takes a random vector along, and is worth less
_SAFETY = 10  # empirical: for the growth that one random vector shows


class _Schedule(NamedTuple):
    """So many steps by the polynomial of this degree, for a bound if it is `proven`."""

    repeats: int
    degree: int
    step: Approximation
    proven: bool

    def estimate(self, sizes: np.ndarray) -> float:
        """For steps whose errors count with these sizes.

        Only the rounding of A and of the polynomial is the same each time, and so adds up fully.
        """
        tail, floor = (self.step.truncation(k)[0] for k in (self.degree, self.step.last_degree))
        steady = _SAFETY * (tail - floor) + floor + 4 * EPS * self.degree
        scattered = self.step.rounding(self.degree)[0] / np.sqrt(self.degree + 1)
        return float(steady * sizes.sum() + scattered * np.hypot.reduce(sizes))

    @property
    def products(self) -> float:
        return self.repeats * (self.degree + 4) * (1 if self.proven else _PRICE_OF_AN_ESTIMATE)


def is_long(problem: Problem) -> bool:
    """Whether it is one exponential of a stored A that is not Hermitian, in several steps."""
    matrix, rate = problem.matrix, problem.functions[0].rate
    if matrix.hermitian or not matrix.stored or problem.options.degree is not None:
        return False
    return (
        len(problem.functions) == 1 and abs(rate) * np.ptp(matrix.surrogate.survey.gershgorin) > 16
    )


def _exponent(enclosure: Enclosure, t: complex) -> float:
    """The greatest real part of t z."""
    axes = enclosure.radius * (1 + enclosure.q), enclosure.radius * (1 - enclosure.q)
    return (t * enclosure.center).real + math.hypot(t.real * axes[0], t.imag * axes[1])


def _growth(matrix: StoredMatrix, t: complex, enclosure: Enclosure) -> list[tuple[float, float]]:
    """Pairs (c, m): exp(stA) x has no entry above c exp(s m) times the enclosure's norm of x."""
    margins, root = matrix.margins, math.sqrt(matrix.n)
    own, slack = (t * margins.diagonal).real, 2 * abs(t) * bounds.slack(matrix)
    across, up = bounds.numerical_box(matrix)
    rates = {
        np.inf: (own + abs(t) * margins.row).max(),
        1: (own + abs(t) * margins.column).max(),
        2: max((t * complex(x, y)).real for x in across for y in up),
    }
    lengths = {np.inf: 1.0, 2: root, 1: root * root}
    return [(max(lengths[p] / lengths[enclosure.norm], 1), m + slack) for p, m in rates.items()]


def _proven_gain(growth: list[tuple[float, float]], shares: np.ndarray) -> np.ndarray:
    return np.min([factor * np.exp(rate * shares) for factor, rate in growth], axis=0)


def _schedule(
    problem: Problem, columns: Columns, tolerance: float, doubt: float = 1
) -> tuple[_Schedule, float]:
    """That of the fewest products which meets the tolerance, or else the closest, and its error."""
    matrix, t = columns.matrix.surrogate, complex(problem.functions[0].rate)
    least = float((t * matrix.margins.diagonal).real.max())
    found: list[tuple[float, float, int, tuple[_Schedule, float]]] = []
    for enclosure in bounds.planar_enclosures(matrix):
        gain = float(_proven_gain(_growth(matrix, t, enclosure), np.linspace(0, 1, 17)).mean())
        weight = problem.need.weight(enclosure.norm)
        spare = _exponent(enclosure, t) - max(least, 0)
        fewest = max(abs(t) * enclosure.radius / _LONGEST, abs(least) / _LONGEST, 1)
        for count in sorted({math.ceil(max(spare / one, fewest)) for one in _EXCESSES}):
            if any(miss == 1 and products < 12 * count for miss, products, *_ in found):
                break
            with contextlib.suppress(Unsuitable):
                series = expand(exp(problem.functions[0].rate / count), enclosure)
                step = fitting.with_rounding(matrix, enclosure, [series], False, True)
                for one, error in _on_steps(step, count, tolerance / weight, max(gain, 1)):
                    miss = np.nan_to_num(
                        max(error * weight / doubt / (tolerance + 1e-300), 1), nan=np.inf
                    )
                    found.append((float(miss), one.products, len(found), (one, error * weight)))
    if not found:
        raise Unsuitable("no step of time is short enough for a polynomial")
    return min(found)[-1]


def _on_steps(
    step: Approximation, count: int, wanted: float, gain: float
) -> Iterator[tuple[_Schedule, float]]:
    """With a proof and without, and the error of each for vectors of size 1."""
    degree = step.degree_for(wanted / (count * gain))
    yield _Schedule(count, degree, step, True), count * gain * float(step.error(degree)[0])
    room = max(wanted / 2 / _SAFETY / count, step.truncation(step.last_degree)[0] / _SAFETY)
    degree = int(step.ends(step.last_degree, np.array([room]))[0])
    likely = _Schedule(count, degree, step, False)
    yield likely, likely.estimate(np.broadcast_to(1.0, count))


def offer(problem: Problem, columns: Columns) -> Offer:
    matrix, t = columns.matrix.surrogate, complex(problem.functions[0].rate)
    if (
        abs(t) * np.ptp(matrix.survey.gershgorin) * faber.step_work(problem, 1)
        > 1e4 * problem.effort
    ):
        raise Unsuitable("it would take too many steps of time")
    tolerance = problem.tolerance(np.array([_SHRINKING * problem.need.weight(np.inf)]))[0]
    first, expected = _schedule(problem, columns, tolerance, _DOUBT)

    def work(schedule: _Schedule) -> float:
        vectors = columns.count + (not schedule.proven)
        one = (schedule.degree + 12) * faber.step_work(problem, vectors) + price(calls=20 * vectors)
        return engine.setup_work(matrix) + price(calls=1000) + schedule.repeats * one

    def run(budget: float) -> Outcome:
        outcome = _compute(problem, columns, first)
        if outcome.overflows or problem.accepts(outcome):
            return outcome
        share = problem.tolerance(problem.least_scale(outcome))[0] / outcome.error[0]
        second, error = _schedule(problem, columns, expected * share / 2)
        if not error < expected / 2 or work(second) > budget:
            return outcome
        return min(outcome, _compute(problem, columns, second), key=lambda one: one.rank)

    memory = faber.memory(problem, columns) + 2.0 * columns.dtype.itemsize * matrix.n
    kind = "bound" if first.proven else "estimate"
    return Offer(first.repeats * first.degree, work(first), memory, kind, run)


def _compute(problem: Problem, columns: Columns, schedule: _Schedule) -> Outcome:
    matrix, enclosure, count = columns.matrix.surrogate, schedule.step.enclosure, schedule.repeats
    recurrence = Recurrence(matrix, enclosure)
    job = recurrence, schedule.step.coefficients(schedule.degree)[0], count
    pieces, norms = zip(*faber.each_block(problem, columns, 1, _evolved, *job), strict=True)
    value, scale = columns.assemble(pieces)
    sizes = np.max(norms, axis=0)[:-1]
    made = schedule.step.error(schedule.degree)[0] * sizes  # in each step
    growth = _growth(matrix, complex(problem.functions[0].rate), enclosure)
    error = made @ _proven_gain(growth, np.arange(count)[::-1] / count)
    info = {"matvecs": count * schedule.degree * columns.count, "steps": count}
    error = np.nan_to_num([error], nan=np.inf, posinf=np.inf)
    bounded = Outcome(value, error, scale, "bound", count * schedule.degree, info)
    if problem.accepts(bounded) or bounded.overflows or error[0] <= 2 * schedule.estimate(sizes):
        return bounded
    probe = Block(np.random.default_rng(0).standard_normal((matrix.n, 1)))
    seen = _evolved(*job, probe)[1]
    # The start of a random vector may fall quickly, before its growing part shows.
    gains = [(seen[m:] / seen[: len(seen) - m]).max() for m in range(count)]
    estimate = schedule.estimate(sizes * np.fmax(gains, 1)[::-1])
    if error[0] <= 2 * estimate:
        return bounded
    return bounded.but(error=np.array([estimate]), error_kind="estimate")


def _evolved(
    recurrence: Recurrence, coefficients: np.ndarray, count: int, block: Block
) -> tuple[np.ndarray, np.ndarray]:
    """What is read off the last vector, and the norms of all."""
    vector, order = block.vectors(recurrence.n)[:, 0], recurrence.enclosure.norm
    norms = np.empty(count + 1)
    for step in range(count + 1):
        vector = recurrence.series(vector, coefficients) if step else vector
        norms[step] = norm(vector) if order == 2 else np.linalg.norm(vector, order)
    return block.read(vector[:, None])[None], norms
