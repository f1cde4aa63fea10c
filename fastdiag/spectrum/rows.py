"""Cheap inner estimates of the spectrum of A, and guesses at the size of f(A), from a few rows.

For a Hermitian A, f(A)[i, i] is the integral of f against the spectral measure of the unit vector
e_i. That measure has the mean A[i, i], and its variance is the sum of |A[i, j]|^2 over j != i. A
two-point quadrature rule from these moments gives a guess at f(A)[i, i].
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastdiag.core import fixed_generator
from fastdiag.matrix.base import Matrix
from fastdiag.runtime import spread_out
from fastdiag.scalar.function import Function, values_at

_SAMPLE = 64  # the number of rows that are looked at


class Rows(NamedTuple):
    """The mean and the standard deviation of the spectral measure of each sampled row."""

    mean: np.ndarray
    deviation: np.ndarray

    @property
    def span(self) -> tuple[float, float]:
        """The hull of mean +- deviation, which is usually within that of a Hermitian spectrum."""
        low, high = self.mean.real - self.deviation, self.mean.real + self.deviation
        return float(low.min()), float(high.max())


def sample_rows(matrix: Matrix) -> Rows:
    """The two moments for evenly spaced rows, or for one Rademacher vector if A is an operator."""
    if not matrix.has_entries:
        probe = fixed_generator().choice([-1.0, 1.0], matrix.n) / np.sqrt(matrix.n)
        image = matrix.multiply(probe)
        mean = np.array([probe @ image])
        return Rows(mean, np.array([np.linalg.norm(image - mean * probe)]))
    csr = matrix.surrogate.csr
    rows = spread_out(csr.shape[0], _SAMPLE)
    lengths = csr.indptr[rows + 1] - csr.indptr[rows]
    row_of_entry = np.repeat(np.arange(len(rows)), lengths)
    skipped = csr.indptr[rows] - np.cumsum(lengths) + lengths
    positions = np.arange(len(row_of_entry)) + skipped[row_of_entry]
    values, on_diagonal = csr.data[positions], csr.indices[positions] == rows[row_of_entry]
    mean = np.zeros(len(rows), csr.dtype)
    mean[row_of_entry[on_diagonal]] = values[on_diagonal]
    moduli = np.where(on_diagonal, 0, np.abs(values))
    scale = moduli.max(initial=0) or 1.0
    return Rows(mean, scale * np.sqrt(np.bincount(row_of_entry, (moduli / scale) ** 2, len(rows))))


def rayleigh_range(matrix: Matrix) -> tuple[float, float]:
    """An interval within the real parts of the numerical range.

    Its ends are the extreme Rayleigh quotients of the unit vectors and of the vector of ones.
    """
    points = np.append(matrix.diagonal.real, matrix.csr.data.sum().real / matrix.n)
    return float(points.min()), float(points.max())


def typical_range(matrix: Matrix) -> tuple[float, float]:
    """The union of `rayleigh_range` and the span of the sampled rows."""
    ends = *matrix.derived(rayleigh_range), *matrix.derived(sample_rows).span
    return min(ends), max(ends)


def typical_entries(
    matrix: Matrix, functions: Sequence[Function], peaks: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Guesses at f(A)[i, i] and at the 2-norm of the rest of row i, by function and sampled row.

    They are the mean and the standard deviation of f under a two-point rule. Its nodes lie one
    deviation from A[i, i], or half of one if A is not Hermitian, but keep clear of singularities.

    The nodes miss a narrow peak of f, which usually contains an eigenvalue. So the guesses are at
    least peaks / n and peaks / sqrt(n), where `peaks` is the largest |f| on the spectrum. By
    default that is sampled, if A is Hermitian and some function is a caller's callable.
    """
    rows, n = matrix.derived(sample_rows), matrix.n
    mean = rows.mean.real if matrix.hermitian else rows.mean
    low, high = matrix.surrogate.survey.gershgorin if matrix.has_entries else (-np.inf, np.inf)
    # The distance from each mean, down and up, to Gershgorin's bound or to a singularity.
    clearance = np.array([mean.real - low, high - mean.real])
    for point in {x for f in functions for x in f.real_singular_points()}:
        distances = np.array([mean.real - point, point - mean.real])
        clearance = np.where(distances >= 0, np.minimum(clearance, distances), clearance)
    down, up = np.clip(0.8 * clearance, 0, rows.deviation * (1.0 if matrix.hermitian else 0.5))
    with np.errstate(all="ignore"):
        weight = np.where(up + down > 0, up / (up + down), 0.5)
        below, above = values_at(functions, [mean - down, mean + up]).swapaxes(0, 1)
        diagonal = weight * below + (1 - weight) * above
        rest = np.abs(above - below) * np.sqrt(weight * (1 - weight))
    if peaks is None and matrix.hermitian and not all(f.named for f in functions):
        span = np.linspace((mean - down).min(), (mean + up).max(), 512)
        peaks = np.quantile(np.abs(values_at(functions, span)), 0.995, axis=1, method="lower")
    if peaks is not None:
        diagonal = np.where(np.abs(diagonal) < peaks[:, None] / n, peaks[:, None] / n, diagonal)
        rest = np.fmax(rest, peaks[:, None] / np.sqrt(n))
    return np.where(np.isfinite(diagonal), diagonal, 0), np.where(np.isfinite(rest), rest, 0)
