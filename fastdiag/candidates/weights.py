"""The weights that turn the vectors v_s = F_s(B) e_i into entries of a polynomial p(A).

The methods `sweep` and `ball` share them. The spectrum lies in an *enclosure*, the ellipse center +
capacity (w + q / w) with |w| = 1: an interval for q = 1, and a disc for q = 0. Its Faber
polynomials in B = (A - center) / capacity are F_0 = I, F_1 = B, F_2 = B^2 - 2q I, and F_s+1 = B F_s
- q F_s-1. The polynomial is the series p = sum_s c_s F_s(B), so that p(A) e_i is the *linear
combination* sum_s c_s v_s.

The diagonal of a Hermitian A needs only half as many steps, by the product formulas

    F_2s = F_s^2 - 2 q^s,    F_2s+1 = F_s+1 F_s - q^s F_1.

They make p(A)[i, i] a weighted sum of the *inner products* <v_s, v_s> and <v_s, v_s-1>, and such a
problem is called `paired`. This is the doubling of Chebyshev moments in the kernel polynomial
method (Weisse, Wellein, Alvermann and Fehske, 2006).
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastdiag.core import EPS
from fastdiag.core.errors import broken_promise
from fastdiag.quantities import Kind, Problem
from fastdiag.spectrum import Enclosure

MEMORY_REMEDY = "loosen rtol, or ask for the diagonal or some entries"
_ALARM_SLACK = 1.001  # tuned: lets the last vector exceed its bound by rounding


class Weights(NamedTuple):
    """The coefficients of the polynomials as a kernel takes them. It forms one sum for each row r.

    Attributes
    ----------
    table
        For a linear combination, ``table[s, r]`` multiplies v_s. For inner products,
        ``table[s - 1, r]`` is the pair that multiplies <v_s, v_s> and <v_s, v_s-1>.
    constant
        For inner products, the constant term to add to each sum.
    split
        Whether complex coefficients became rows of real parts, and then rows of imaginary parts.
    alarm
        Empty if the enclosure is proven. Otherwise one more row measures the last vector, which
        outgrows its bound if the enclosure misses an eigenvalue, and this is the message for that.
    """

    table: np.ndarray
    constant: np.ndarray
    split: bool
    alarm: str

    @classmethod
    def of(cls, problem: Problem, degree: int) -> "Weights":
        """The weights for the problem's polynomials, truncated at this degree."""
        steps, quadratic = step_count(problem, degree), problem.paired
        rows = problem.approximation.coefficients(2 * steps if quadratic else steps)
        rows[:, degree + 1 :] = 0
        split = np.iscomplexobj(rows) and (quadratic or not problem.matrix.is_complex)
        rows = np.vstack([rows.real, rows.imag]) if split else rows
        if quadratic:
            # The product formulas, with q^s = q since q is 1 on an interval and 0 on a disc. The
            # diagonal of F_1 is <v_1, v_0>.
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
        return cls(np.ascontiguousarray(table), constant, split, alarm)

    @property
    def quadratic(self) -> bool:
        """Whether the table is for inner products, and not for a linear combination."""
        return self.table.ndim == 3

    def values(self, sums: np.ndarray) -> np.ndarray:
        """The values of each function, from a kernel's ``sums[r, ...]``, which it may overwrite."""
        if self.quadratic:
            # The kernels sum the products of the real and of the imaginary parts separately.
            sums = sums.real + sums.imag if np.iscomplexobj(sums) else sums
            sums += self.constant.reshape(-1, *[1] * (sums.ndim - 1))
        if self.alarm:
            # ||v_s|| <= 2 bounds each entry by 2 and <v_s, v_s> by 4. A trace may count some of the
            # squares twice, which makes 8.
            if not np.abs(sums[-1]).max(initial=0) <= _ALARM_SLACK * (8 if self.quadratic else 2):
                raise ValueError(self.alarm)
            sums = sums[:-1]
        return sums[: len(sums) // 2] + 1j * sums[len(sums) // 2 :] if self.split else sums


def step_count(problem: Problem, degree: int) -> int:
    """The steps of the recurrence for this degree: half as many with inner products."""
    degree = max(min(degree, problem.approximation.last_degree), 1)
    return (degree + 1) // 2 if problem.paired else degree


def value_dtype(problem: Problem) -> np.dtype:
    """The type of the results. For a Hermitian A, real coefficients give a real diagonal."""
    complex_matrix = problem.matrix.is_complex and not problem.paired
    return np.dtype(complex if complex_matrix or problem.approximation.is_complex else float)


def alarm_of(problem: Problem, enclosure: Enclosure | None = None) -> str:
    """The message for an eigenvalue of A outside the enclosure; empty if there can be none.

    An enclosure that the caller gave by `spectrum=` is never taken as proven here.
    """
    enclosure = enclosure or problem.approximation.enclosure
    if problem.options.spectrum is not None:
        return broken_promise(problem.options.spectrum)
    outside = f"A has eigenvalues outside {enclosure} that Lanczos found; pass spectrum=(low, high)"
    return "" if enclosure.proven else outside


def recurrence_coefficients(problem: Problem, steps: int) -> np.ndarray:
    """The coefficients gamma_s in v_s = B v_s-1 + gamma_s v_s-2, for s from 1 to `steps`."""
    return -problem.approximation.enclosure.recurrence_coefficients(steps)


def takes_pilot(problem: Problem) -> bool:
    """Whether a pilot run on a few diagonal entries would improve on the guess of the scale.

    The scale is the size of the answer, which `rtol` is relative to. A pilot serves if it is still
    unknown, the degree is free, and the caller wants the plain trace or diagonal.
    """
    guessed = problem.known_scale is problem.allowance is problem.options.degree is None
    need = problem.need
    return guessed and problem.quantity is need and need.on_diagonal and not need.relative


def scale_from(problem: Problem, sample: np.ndarray) -> np.ndarray:
    """A low estimate of the scale of the diagonal or the trace, from a sample of the diagonal.

    A trace is extrapolated from the sample's mean. That is capped by a multiple of the median, lest
    one large entry inflate it. The factors are tuned.
    """
    sizes = np.abs(sample)
    if problem.need.kind is Kind.DIAGONAL:
        return 0.9 * sizes.max(axis=1)
    with np.errstate(over="ignore"):
        mean = np.abs((sample / sample.shape[1]).sum(axis=1))
        typical = np.minimum(mean, 1.5 * np.median(sizes, axis=1))
        return np.maximum(0.8 * problem.matrix.n * typical, sample.shape[1] * mean)


def summed_trace(
    problem: Problem, degree: int, parts: Iterable[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The trace from the partial sums of the chunks, and the rounding error of the summation.

    `math.fsum` adds the partial sums with one rounding. Within the chunks the sums are pairwise. In
    NumPy's pairwise sum of up to 2^20 numbers, each passes through at most 32 additions, which cost
    eps / 2 each. An entry is at most 2 sum_s |c_s|, so

        error = 32 eps n sum_s |c_s|.
    """
    columns = np.array(list(parts))
    unit = 2.0 ** np.frexp(np.abs(columns).max())[1] / 2  # a scale, since fsum raises on overflow
    if not np.isfinite(columns).all():
        return columns.sum(axis=0), np.full(columns.shape[1], np.inf)
    total = np.array([math.fsum(column) for column in columns.real.T / unit])
    if np.iscomplexobj(columns):
        total = total + 1j * np.array([math.fsum(column) for column in columns.imag.T / unit])
    sizes = np.abs(problem.approximation.coefficients(degree)).sum(axis=1)
    with np.errstate(over="ignore"):
        return total * unit, 32 * EPS * problem.matrix.n * sizes
