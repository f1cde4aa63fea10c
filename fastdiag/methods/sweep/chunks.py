"""The sweep on one chunk of consecutive rows, which any thread or worker process may run.

The sweep computes entries of a Faber (on an interval, Chebyshev) series p = sum_s c_s F_s(B), in
the normalised B = (A - center) / capacity. Row i of F_s(B) is v_s = v_s-1 B + gamma_s v_s-2, with
v_0 = e_i^T.

A chunk stores the columns of B that it reads as *bands*, the diagonals modulo n. They include a
*halo* of columns on each side of its own. It calls the kernels on batches of *tiles*, each as many
consecutive rows as there are SIMD lanes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.candidates.weights import Weights
from fastdiag.matrix.bands import Layout
from fastdiag.methods.sweep.schedule import Schedule
from fastdiag.runtime import execution
from fastdiag.runtime import lanes as machine
from fastdiag_kernels.matrix.bands import mark_constant
from fastdiag_kernels.polynomial import sweep as kernel
from fastdiag_kernels.polynomial.sweep import Lanes, SinglePrecision, Window

_CALL_WORK = 5e8  # tuned: the operations of one kernel call, between two checks for Ctrl-C
_CALL_OUTPUTS = 2**16  # tuned: the outputs of one kernel call, so that they stay in cache
# Where a band is sampled, as fractions of its length. Multiples of the golden ratio avoid periods.
_SAMPLE_POINTS = np.arange(1, 10) * 0.6180339887498949 % 1

_Batch = tuple[np.ndarray, np.ndarray]  # see `_values`


class Job(NamedTuple):
    """What all chunks share: the bands of B, the kernels' tables, and the coefficients.

    If `weights.quadratic`, the diagonal for a Hermitian A is a weighted sum of the inner products
    <v_s, v_s> and <v_s, v_s-1>. If `schedule.stencil`, the kernels' loop over the bands is
    unrolled.
    """

    layout: Layout
    schedule: Schedule
    weights: Weights


class Rows(NamedTuple):
    """The rows `start` to `stop`. `source` is the whole of A, or the bands that they read."""

    start: int
    stop: int
    source: sp.csr_array | np.ndarray

    def packed(self, job: Job) -> "Rows":
        """The same rows with their bands as the source, which is all that another process needs.

        The bands take in the halo, and MAX_LANES more columns for a last tile that overhangs.
        """
        if isinstance(self.source, np.ndarray):
            return self
        before, after = job.schedule.halo
        width = before + self.stop - self.start + after + machine.MAX_LANES
        return self._replace(source=job.layout.bands(self.source, self.start - before, width))


def _window(bands: np.ndarray, lanes: int, stencil: bool) -> Window:
    """The bands, with the columns marked in which the off-diagonal ones are constant.

    The constant of a band is the median of a few samples. The pass that marks the columns is made
    only if at least two of the sampled columns hold these constants.
    """
    samples = bands[:, (_SAMPLE_POINTS * bands.shape[1]).astype(int)]
    constants = np.ascontiguousarray(np.sort(samples)[:, len(_SAMPLE_POINTS) // 2])
    is_constant = np.zeros(bands.shape[1], np.uint8)
    if (samples[1:] == constants[1:, None]).all(axis=0).sum() > 1:
        mark_constant(bands, constants, lanes, is_constant)
    # The length of the last tuple tells Numba for how many bands to unroll the loop.
    return Window(bands, constants, is_constant, (0,) * (len(bands) - 1 if stencil else 1))


def _single_precision(schedule: Schedule, window: Window, lanes: Lanes) -> SinglePrecision:
    """The float32 copies for `in_two_precisions`. The bands are empty if no step reads them."""
    bands = (window.bands if len(schedule.handover) else window.bands[:, :0]).astype(np.float32)
    window = window._replace(bands=bands, constants=window.constants.astype(np.float32))
    work = machine.aligned_zeros(schedule.cells * len(lanes), bands.dtype)
    return SinglePrecision(schedule.double_segments, schedule.handover, window, work, lanes[::2])


def _values(job: Job, rows: Rows, chosen: np.ndarray | None = None) -> Iterator[_Batch]:
    """Yield, batch by batch, the first row of each tile and ``values[function, tile, w, lane]``.

    That is the entry of p(A) in the lane's row, on the diagonal ``schedule.offsets[w]``. The tiles
    cover all rows of the chunk, or at least the sorted `chosen` ones.
    """
    schedule, quadratic = job.schedule, job.weights.quadratic
    bands = np.require(rows.packed(job).source, requirements=["C", "A", "W"])
    lanes = machine.tile(bands.dtype)
    size, count = len(lanes), schedule.table.shape[1]
    window = _window(bands, size, schedule.stencil)
    work = machine.aligned_zeros(schedule.cells * size, bands.dtype)
    mixed = schedule.stencil and quadratic
    single = _single_precision(schedule, window, lanes) if mixed else None
    starts = np.arange(rows.start, rows.stop, size)
    if chosen is not None:
        starts = starts[np.diff(np.searchsorted(chosen, starts), append=len(chosen)) > 0]
    batch = min(_CALL_WORK / (schedule.work + 1), _CALL_OUTPUTS / (len(schedule.offsets) + 1))
    batch = int(batch // size) + 1
    for first in range(0, len(starts), batch):
        execution.checkpoint()
        tiles = starts[first : first + batch]
        sums = np.zeros((count, len(tiles), len(schedule.offsets), size), bands.dtype)
        common = schedule.program, window, tiles - rows.start, schedule.table
        if single:
            kernel.in_two_precisions(*common, work, lanes, sums, single)
        elif quadratic:
            kernel.inner_products(*common, work, lanes, sums)
        else:
            kernel.combinations(*common, schedule.picks, schedule.pick_ends, work, lanes, sums)
        yield tiles, job.weights.values(sums)


def diagonal(job: Job, rows: Rows) -> np.ndarray:
    """For each function, the diagonal of p(A) in these rows."""
    pieces = [values.reshape(len(values), -1) for _, values in _values(job, rows)]
    return np.hstack(pieces)[:, : rows.stop - rows.start]


def trace(job: Job, rows: Rows, copies: range) -> np.ndarray:
    """For each function, the sum of the diagonal of p(A) over these rows.

    `copies` has the starts of the periods of rows that are not computed, since they repeat the
    period before the first. The rows of that period count once more for each of them.
    """
    sums = []
    for tiles, values in _values(job, rows):
        diagonals = values.reshape(len(values), -1)[:, : rows.stop - tiles[0]]
        first, end = (max(row - tiles[0], 0) for row in (copies.start - copies.step, copies.start))
        sums.append([line.sum() + len(copies) * line[first:end].sum() for line in diagonals])
    return np.array([line.sum() for line in np.transpose(sums)])


def entries(job: Job, rows: Rows, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """For each function, the entries (i, j) of p(A), for sorted i within these rows."""
    offsets, pieces = job.schedule.offsets, []
    i, j = (np.require(indices, requirements=["C", "A", "W"]) for indices in (i, j))
    for tiles, values in _values(job, rows, i):
        part = slice(*np.searchsorted(i, [tiles[0], tiles[-1] + values.shape[-1]]))
        pieces.append(np.empty((len(values), part.stop - part.start), values.dtype))
        kernel.pick(values, tiles, offsets, job.layout.n, i[part], j[part], pieces[-1])
    return np.concatenate(pieces, axis=1)


def funm(
    job: Job, rows: Rows, indices: np.ndarray, data: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """These rows of p(A): their lengths, columns and values, and the largest magnitude.

    The columns and values are written into `indices` and `data`, unless those are empty.
    """
    offsets, n = job.schedule.offsets, job.layout.n
    lengths = np.empty(rows.stop - rows.start, np.int64)
    if not len(data):
        indices, data = (np.empty(len(lengths) * len(offsets), a.dtype) for a in (indices, data))
    used, largest = 0, 0.0
    for tiles, (values,) in _values(job, rows):
        batch_lengths = lengths[tiles[0] - rows.start : tiles[-1] + values.shape[-1] - rows.start]
        end = kernel.write_rows(values, offsets, tiles[0], n, used, batch_lengths, indices, data)
        used, largest = end, np.abs(data[used:end]).max(initial=largest)
    return lengths, indices[:used], data[:used], largest
