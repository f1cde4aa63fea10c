"""What a few rows of A tell of its spectrum from the inside, and of the size of f(A).

Row i sees the spectrum as a distribution with the mean A[i, i], whose variance is the sum of the
squares of its other entries. A two-point quadrature rule for it gives a guess at f(A)[i, i].
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastdiag.core import fixed_generator
from fastdiag.matrix.base import Matrix
from fastdiag.runtime import spread_out
from fastdiag.scalar.function import Function, values_at

_SAMPLE = 64


class Rows(NamedTuple):
    """The mean and the standard deviation of the spectrum as some rows of A see it."""

    mean: np.ndarray
    deviation: np.ndarray

    @property
    def span(self) -> tuple[float, float]:
        """An interval that as a rule lies within the hull of a Hermitian spectrum."""
        low, high = self.mean.real - self.deviation, self.mean.real + self.deviation
        return float(low.min()), float(high.max())


def sample_rows(matrix: Matrix) -> Rows:
    """Evenly spread rows, or for an operator one Rademacher vector."""
    if not matrix.has_entries:
        probe = fixed_generator().choice([-1.0, 1.0], matrix.n) / np.sqrt(matrix.n)
        image = matrix.multiply(probe)
        mean = np.array([probe @ image])
        return Rows(mean, np.array([np.linalg.norm(image - mean * probe)]))
    csr = matrix.surrogate.csr
    rows = spread_out(csr.shape[0], _SAMPLE)
    lengths = csr.indptr[rows + 1] - csr.indptr[rows]
    owner = np.repeat(np.arange(len(rows)), lengths)
    places = np.arange(len(owner)) + (csr.indptr[rows] - np.cumsum(lengths) + lengths)[owner]
    values, on_diagonal = csr.data[places], csr.indices[places] == rows[owner]
    mean = np.zeros(len(rows), csr.dtype)
    mean[owner[on_diagonal]] = values[on_diagonal]
    sizes = np.where(on_diagonal, 0, np.abs(values))
    unit = sizes.max(initial=0) or 1.0
    return Rows(mean, unit * np.sqrt(np.bincount(owner, (sizes / unit) ** 2, len(rows))))


def rayleigh_range(matrix: Matrix) -> tuple[float, float]:
    """Proven real parts of the numerical range: the diagonal, and the mean row sum."""
    points = np.append(matrix.diagonal.real, matrix.csr.data.sum().real / matrix.n)
    return float(points.min()), float(points.max())


def typical_range(matrix: Matrix) -> tuple[float, float]:
    """The union of `rayleigh_range` and the span of the sampled rows."""
    ends = *matrix.derived(rayleigh_range), *matrix.derived(sample_rows).span
    return min(ends), max(ends)


def typical_entries(
    matrix: Matrix, functions: Sequence[Function], peaks: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For each function and sampled row: f(A)[i, i], and the norm of the rest of that row.

    The nodes miss a narrow peak of f, which as a rule holds an eigenvalue. So the guess is at least
    one row's share of `peaks`, the largest |f| on the spectrum. By default that is sampled.
    """
    rows, n = matrix.derived(sample_rows), matrix.n
    mean = rows.mean.real if matrix.hermitian else rows.mean
    low, high = matrix.surrogate.survey.gershgorin if matrix.has_entries else (-np.inf, np.inf)
    room = np.array([mean.real - low, high - mean.real])
    for point in {one for f in functions for one in f.real_singular_points()}:
        distances = np.array([mean.real - point, point - mean.real])
        room = np.where(distances >= 0, np.minimum(room, distances), room)
    down, up = np.clip(0.8 * room, 0, rows.deviation * (1.0 if matrix.hermitian else 0.5))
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
