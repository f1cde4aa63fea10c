"""A cheap guess at the size of f(A), so that a relative tolerance can set a degree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastdiag.approximation.enclosure import Enclosure
from fastdiag.matrix.base import Matrix
from fastdiag.runtime.execution import spread_out
from fastdiag.scalar.function import Function

_SAMPLE = 64


class Rows(NamedTuple):
    """The mean and the standard deviation of the spectrum as some rows of A see it."""

    mean: np.ndarray
    deviation: np.ndarray


def sample_rows(matrix: Matrix) -> Rows:
    if not matrix.has_entries:
        probe = np.random.default_rng(0).choice([-1.0, 1.0], matrix.n) / np.sqrt(matrix.n)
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
    sizes = np.abs(values) * ~on_diagonal
    unit = sizes.max(initial=0) or 1.0
    return Rows(mean, unit * np.sqrt(np.bincount(owner, (sizes / unit) ** 2, len(rows))))


def typical_entries(
    rows: Rows, functions: Sequence[Function], enclosure: Enclosure
) -> tuple[np.ndarray, np.ndarray]:
    """For each function and sampled row: f(A)[i, i], and the norm of the rest of that row.

    Both come from a two-point rule with the row's mean and variance and with nodes in the
    enclosure.
    """
    low, high = enclosure.ends
    mean = rows.mean.real if enclosure.is_interval else rows.mean
    deviation = rows.deviation * (1.0 if enclosure.is_interval else 0.5)
    down = np.clip(0.8 * (mean.real - low), 0, deviation)
    up = np.clip(0.8 * (high - mean.real), 0, deviation)
    with np.errstate(all="ignore"):
        weight = np.nan_to_num(up / (up + down), nan=0.5)
        below, above = (np.array([f(mean + move) for f in functions]) for move in (-down, up))
        diagonal = weight * below + (1 - weight) * above
        rest = np.abs(above - below) * np.sqrt(weight * (1 - weight))
    return np.where(np.isfinite(diagonal), diagonal, 0), np.where(np.isfinite(rest), rest, 0)
