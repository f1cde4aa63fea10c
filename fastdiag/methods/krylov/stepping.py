"""exp(tA) b in equal steps of time, for an A that is not Hermitian, and for one or many times.

An enclosure reaches beyond the spectrum, where a long exponential is huge and its series cancels.
In a short step it is not. Each time of a list goes on from the step before it, and shares that
step's products. The error of a step grows no faster than a logarithmic norm of tA allows. Where
that proves too little, a random vector shows the growth.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from fastdiag.approximation import Approximation
from fastdiag.approximation.fitting import approximation_on
from fastdiag.candidates import Budget, Candidate
from fastdiag.candidates.columns import Block, Columns
from fastdiag.core import EPS, Staged, Unsuitable, finish, fixed_generator, safety
from fastdiag.krylov import norm
from fastdiag.matrix.base import StoredMatrix
from fastdiag.methods.krylov import faber
from fastdiag.quantities import Outcome, Problem
from fastdiag.recurrence import engine
from fastdiag.recurrence.engine import Recurrence
from fastdiag.runtime import cost
from fastdiag.scalar.named import exp
from fastdiag.spectrum import Enclosure, gershgorin

# All of these are tuned.
_LONG = 16  # |t| times the width of the spectrum, below which one polynomial serves
_EXCESSES = 6.0, 3.0, 1.5, 0.7  # of the exponent in one step, beyond where the diagonal ends
_LONGEST = 300  # t times the enclosure's radius in one step; rounding grows with its square
_SHRINKING = 1e-3  # the guess at the answer's size, beside b
_GUESS_SLACK = 10  # how far that may be too low, so that rounding need not meet it
_COST_OF_AN_ESTIMATE = 2.5  # it takes a random vector along, and is worth less


class _Schedule(NamedTuple):
    """So many steps by the polynomial of this degree, for a bound if it is `proven`.

    `error` is what they leave of a vector of size 1.
    """

    repeats: int
    degree: int
    step: Approximation
    proven: bool
    error: float

    @property
    def products(self) -> float:
        return self.repeats * (self.degree + 4) * (1 if self.proven else _COST_OF_AN_ESTIMATE)


def estimate(problem: Problem) -> Staged[Candidate]:
    rates = [function.rate for function in problem.functions]
    if None in rates or not problem.matrix.stored or problem.options.degree is not None:
        raise Unsuitable("it needs exponentials of a stored matrix")
    t = complex(max(rates, key=abs))  # type: ignore[arg-type, type-var]
    length = abs(t) * np.ptp(problem.matrix.surrogate.survey.gershgorin)
    shares = np.array(rates, complex) / (t or 1)
    if length <= _LONG or (np.abs(shares - np.abs(shares)) > 2 * EPS).any():
        raise Unsuitable("it needs long times on one ray from 0")
    columns = Columns(problem)
    least = min(length, 1e100) / 4 * engine.step_work(problem.matrix, columns.count)
    yield cost(calls=1000) + least
    if least > 1e3 * problem.options.max_work:
        raise Unsuitable("it would take too many steps of time")
    tolerance, slack = problem.tolerance.min(), 1.0
    if problem.known_scale is None:
        tolerance = problem.tolerance_at(np.array([_SHRINKING * problem.need.weight(np.inf)]))[0]
        slack = _GUESS_SLACK
    schedule, error = _schedule(problem, columns.matrix.surrogate, t, tolerance, slack)
    vectors, matrix = columns.count + (0 if schedule.proven else 1), problem.matrix
    one = (schedule.degree + 12) * engine.step_work(matrix, vectors) + cost(calls=20 * vectors)
    outputs = cost(blas=matrix.real_terms * schedule.degree * len(rates) * problem.need.size())
    work = engine.setup_work(matrix) + cost(calls=1000) + schedule.repeats * one + outputs
    memory = faber.memory(problem, columns)[0] + 2.0 * columns.dtype.itemsize * matrix.n
    run = functools.partial(_run, problem, columns, t, np.abs(shares), schedule)
    kind, degree = "bound" if schedule.proven else "estimate", schedule.repeats * schedule.degree
    expected = None if problem.known_scale is None else np.full(len(rates), error)
    return Candidate(run, work, memory, kind, degree, expected, unlikely=error > slack * tolerance)


def _exponent(enclosure: Enclosure, t: complex) -> float:
    """The greatest real part of t z on the enclosure."""
    axes = enclosure.capacity * (1 + enclosure.q), enclosure.capacity * (1 - enclosure.q)
    return (t * enclosure.center).real + math.hypot(t.real * axes[0], t.imag * axes[1])


def _proven_gains(matrix: StoredMatrix, t: complex, order: float, shares: np.ndarray) -> np.ndarray:
    """For each share s, a bound on the entries of exp(stA) x for a unit x in this norm."""
    margins, root = matrix.margins, math.sqrt(matrix.n)
    own, slack = (t * margins.diagonal).real, 2 * abs(t) * gershgorin.slack(matrix)
    across, up = gershgorin.numerical_box(matrix)
    rates = {
        np.inf: (own + abs(t) * margins.row).max(),
        1: (own + abs(t) * margins.column).max(),
        2: max((t * complex(x, y)).real for x in across for y in up),
    }
    lengths = {np.inf: 1.0, 2: root, 1: root * root}
    gains = [
        max(lengths[p] / lengths[order], 1) * np.exp((m + slack) * shares) for p, m in rates.items()
    ]
    return np.min(gains, axis=0)


def _likely_errors(step: Approximation, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The error of a step that is the same each time, and that which adds up like a random walk.

    The first comes from the truncation, and from the rounding of A and of the coefficients.
    """
    tail, floor = step.truncation(degree), step.truncation(step.last_degree)
    steady = safety.TIME_STEPS * (tail - floor) + floor + 4 * EPS * degree
    return steady, step.rounding(degree) / np.sqrt(degree + 1)


def _schedule(
    problem: Problem, matrix: StoredMatrix, t: complex, tolerance: float, slack: float
) -> tuple[_Schedule, float]:
    """The cheapest steps that meet the tolerance, or else the closest, and their error."""
    least = float((t * matrix.margins.diagonal).real.max())
    found: list[tuple[float, float, _Schedule, float]] = []
    for enclosure in matrix.derived(gershgorin.planar_enclosures):
        gain = max(float(_proven_gains(matrix, t, enclosure.norm, np.linspace(0, 1, 17)).mean()), 1)
        weight, spare = problem.need.weight(enclosure.norm), _exponent(enclosure, t) - max(least, 0)
        fewest = max(abs(t) * enclosure.capacity / _LONGEST, abs(least) / _LONGEST, 1)
        for count in sorted({math.ceil(max(spare / one, fewest)) for one in _EXCESSES}):
            if any(miss == 1 and products < 12 * count for miss, products, *_ in found):
                break
            with contextlib.suppress(Unsuitable):
                step = _polynomials(matrix, [t / count], enclosure)
                for one in _on_steps(step, count, tolerance / weight, gain):
                    miss = np.nan_to_num(
                        one.error * weight / slack / (tolerance + 1e-300), nan=np.inf
                    )
                    found.append((max(miss, 1), one.products, one, one.error * weight))
    if not found:
        raise Unsuitable("no step of time is short enough for a polynomial")
    return min(found, key=lambda one: one[:2])[2:]


def _polynomials(matrix: StoredMatrix, times: list[complex], enclosure: Enclosure) -> Approximation:
    """The exponentials for these times. The first is taken often, so its bound is sharpened."""
    found = finish(approximation_on(matrix, [exp(time) for time in times], enclosure))
    found.sharpen(np.arange(len(times)) == 0, lambda work: True)
    return found


def _on_steps(step: Approximation, count: int, wanted: float, gain: float) -> Iterator[_Schedule]:
    """The schedule with a proof, and the one without."""
    degree = step.degree_for(wanted / (count * gain))
    yield _Schedule(count, degree, step, True, count * gain * float(step.error(degree)[0]))
    room = max(wanted / 2 / count, step.truncation(step.last_degree)[0]) / safety.TIME_STEPS
    degree = int(step.ends(step.last_degree, np.array([room]))[0])
    steady, scattered = _likely_errors(step, degree)
    yield _Schedule(
        count, degree, step, False, float(count * steady[0] + count**0.5 * scattered[0])
    )


def _run(
    problem: Problem,
    columns: Columns,
    t: complex,
    shares: np.ndarray,
    schedule: _Schedule,
    _: Budget,
) -> Iterator[Outcome]:
    """The bound, and then the estimate. Function j takes ``whole[j]`` steps and a part of one."""
    matrix, (count, degree, steps, *_rest) = columns.matrix.surrogate, schedule
    whole, enclosure = np.minimum(shares * count, count - 1).astype(int), steps.enclosure
    last = np.zeros(1, int)  # for each function, the polynomial of its last step
    if len(shares) > 1:
        steps = _polynomials(matrix, [t / count, *(t * (shares - whole / count))], enclosure)
        last = 1 + np.arange(len(shares))
    job = Recurrence(matrix, enclosure), steps.coefficients(degree), whole
    pieces, norms = zip(*faber.each_block(problem, columns, 1, _evolved, *job), strict=True)
    sizes = np.max(norms, axis=0)  # of the vector before each step

    def carried(gains: np.ndarray, power: int) -> np.ndarray:
        """For each function, the norm of the sizes of its whole steps, times their gains."""
        terms = {
            k: np.linalg.norm(sizes[:k] * gains[k - 1 :: -1][:k], power) if k else 0
            for k in set(whole)
        }
        return np.array([terms[k] for k in whole])

    # An error that is followed by k whole steps is followed by a part of one more.
    gains = _proven_gains(matrix, t, enclosure.norm, np.arange(count + 1) / count)
    errors, own = steps.error(degree), sizes[whole]
    error = errors[0] * carried(np.maximum(gains[:-1], gains[1:]), 1) + errors[last] * own
    info = {"matvecs": count * degree * columns.count, "steps": count}
    error = np.nan_to_num(error, nan=np.inf, posinf=np.inf)
    bounded = Outcome(
        columns.assemble(pieces), error, "bound", count * degree, info, improvable=True
    )
    yield bounded
    probe = Block(fixed_generator().standard_normal((matrix.n, 1)))
    seen = _evolved(job[0], job[1][:1], np.array([count]), probe)[1]
    # The start of a random vector may fall quickly, before its growing part shows.
    gains = np.fmax([(seen[m:] / seen[:-m]).max() for m in range(1, count + 1)], 1)
    steady, scattered = _likely_errors(steps, degree)
    error = steady[0] * carried(gains, 1) + scattered[0] * carried(gains, 2)
    yield bounded.but(error=error + (steady + scattered)[last] * own, error_kind="estimate")


def _evolved(
    recurrence: Recurrence, coefficients: np.ndarray, whole: np.ndarray, block: Block
) -> tuple[np.ndarray, np.ndarray]:
    """What is read off the vector at each time, and the norm of the vector before each step.

    The first row of coefficients is the whole step. Each further one is the last step of a time.
    """
    vector, order = block.vectors(recurrence.n)[:, 0], recurrence.enclosure.norm
    norms, values = np.empty(whole.max() + 1), None
    for step in range(len(norms)):
        norms[step] = norm(vector) if order == 2 else np.linalg.norm(vector, order)
        ending = np.flatnonzero(whole == step)
        if len(coefficients) > 1 and len(ending):
            vector, *found = recurrence.many_series(vector, coefficients[np.append(0, 1 + ending)])
        else:
            found = [vector := recurrence.series(vector, coefficients[0])]
        for j, one in zip(ending, found, strict=False):
            piece = block.read(one[:, None])
            values = np.empty((len(whole), *piece.shape), piece.dtype) if values is None else values
            values[j] = piece
    return cast(np.ndarray, values), norms
