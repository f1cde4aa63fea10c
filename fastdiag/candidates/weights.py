"""How the sweep and the ball turn the vectors v_s = F_s(B) e_i into entries of p_k(A)."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastdiag.core.errors import broken_promise
from fastdiag.core.limits import EPS
from fastdiag.quantities import Kind, Problem
from fastdiag.spectrum.enclosure import Enclosure

LESS_OF_IT = "loosen rtol, or ask for the diagonal or some entries"
_GUARD_ROOM = 1.001


class Weights(NamedTuple):
    """The coefficients in the form that a kernel takes, which yields one sum for each row r.

    Attributes
    ----------
    table
        For a linear combination, ``table[s, r]`` multiplies v_s. For the diagonal of a Hermitian
        matrix, ``table[s - 1, r]`` multiplies <v_s, v_s> and <v_s, v_s-1>.
    constant
        What each sum lacks.
    split
        Whether complex coefficients became rows of real parts, then rows of imaginary parts.
    alarm
        If not empty, a last row measures the last vector, which outgrows its bound where the
        enclosure misses an eigenvalue. This is the message for that case.
    """

    table: np.ndarray
    constant: np.ndarray
    split: bool
    alarm: str

    @property
    def quadratic(self) -> bool:
        return self.table.ndim == 3

    def values(self, sums: np.ndarray) -> np.ndarray:
        """One row for each function, from a kernel's sums."""
        if self.quadratic:
            sums = sums.real + sums.imag if np.iscomplexobj(sums) else sums
            sums += self.constant.reshape(-1, *[1] * (sums.ndim - 1))
        if self.alarm:
            # |v_s| <= 2, and a trace may count some of the squares twice.
            if not np.abs(sums[-1]).max(initial=0) <= _GUARD_ROOM * (8 if self.quadratic else 2):
                raise ValueError(self.alarm)
            sums = sums[:-1]
        return sums[: len(sums) // 2] + 1j * sums[len(sums) // 2 :] if self.split else sums


def step_count(problem: Problem, degree: int) -> int:
    degree = max(min(degree, problem.approximation.last_degree), 1)
    return (degree + 1) // 2 if problem.paired else degree


def value_dtype(problem: Problem) -> np.dtype:
    complex_matrix = problem.matrix.is_complex and not problem.paired
    return np.dtype(complex if complex_matrix or problem.approximation.is_complex else float)


def weights(problem: Problem, degree: int) -> Weights:
    steps, quadratic = step_count(problem, degree), problem.paired
    rows = problem.approximation.coefficients(2 * steps if quadratic else steps)
    rows[:, degree + 1 :] = 0
    split = np.iscomplexobj(rows) and (quadratic or not problem.matrix.is_complex)
    rows = np.vstack([rows.real, rows.imag]) if split else rows
    if quadratic:
        # F_2s = F_s^2 - 2 q^s and F_2s+1 = F_s+1 F_s - q^s F_1, where q is 1, or 0 on a disc.
        q = problem.approximation.enclosure.q
        table = np.stack([rows[:, 2::2].T, rows[:, 1::2].T], axis=2)
        table[0, :, 1] -= q * rows[:, 3::2].sum(axis=1)
        constant = rows[:, 0] - 2 * q * rows[:, 2::2].sum(axis=1)
    else:
        table, constant = rows.T.astype(problem.matrix.dtype), np.zeros(len(rows))
    alarm = alarm_of(problem)
    if alarm:
        table = np.concatenate([table, np.zeros_like(table[:, :1])], axis=1)
        table[-1, -1] = (1, 0) if quadratic else 1
        constant = np.append(constant, 0.0)
    return Weights(np.ascontiguousarray(table), constant, split, alarm)


def alarm_of(problem: Problem, enclosure: Enclosure | None = None) -> str:
    """What to say if A shows an eigenvalue outside the enclosure; empty if that is proven."""
    enclosure = enclosure or problem.approximation.enclosure
    if problem.options.spectrum is not None:
        return broken_promise(problem.options.spectrum)
    outside = f"A has eigenvalues outside {enclosure} that Lanczos found; pass spectrum=(low, high)"
    return "" if enclosure.proven else outside


def recurrence_coefficients(problem: Problem, steps: int) -> np.ndarray:
    """The factor of v_s-2 in v_s, for s from 1."""
    return -problem.approximation.enclosure.recurrence_coefficients(steps)


def takes_pilot(problem: Problem) -> bool:
    """Whether a few diagonal entries would improve on the guess of the scale."""
    guessed = problem.known_scale is problem.spare is problem.options.degree is None
    return (
        guessed
        and problem.quantity is problem.need
        and problem.need.on_diagonal
        and not problem.need.relative
    )


def scale_from(problem: Problem, sample: np.ndarray) -> np.ndarray:
    """A cautious scale from some entries of the diagonal. The median tames a lucky large one."""
    sizes = np.abs(sample)
    if problem.need.kind is Kind.DIAGONAL:
        return 0.9 * sizes.max(axis=1)
    with np.errstate(over="ignore"):
        mean = np.abs((sample / sample.shape[1]).sum(axis=1))
        typical = np.minimum(mean, 1.5 * np.median(sizes, axis=1))
        return np.maximum(0.8 * problem.matrix.n * typical, sample.shape[1] * mean)


def summed(problem: Problem, degree: int, parts: Iterable[np.ndarray]) -> tuple[np.ndarray, ...]:
    """A trace from pairwise sums over chunks of rows, and the rounding error of that adding."""
    columns = np.array(list(parts))
    unit = 2.0 ** np.frexp(np.abs(columns).max())[1] / 2  # fsum raises where it overflows
    if not np.isfinite(columns).all():
        return columns.sum(axis=0), np.full(columns.shape[1], np.inf)
    total = np.array([math.fsum(column) for column in columns.real.T / unit])
    if np.iscomplexobj(columns):
        total = total + 1j * np.array([math.fsum(column) for column in columns.imag.T / unit])
    sizes = np.abs(problem.approximation.coefficients(degree)).sum(axis=1)
    with np.errstate(over="ignore"):
        return total * unit, 32 * EPS * problem.matrix.n * sizes
