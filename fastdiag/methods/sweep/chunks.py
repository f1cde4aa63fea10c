"""What one thread or worker does with its rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fastdiag.candidates.weights import Weights
from fastdiag.matrix.bands import Layout
from fastdiag.methods.sweep.schedule import Schedule
from fastdiag.runtime import execution
from fastdiag.runtime import lanes as machine
from fastdiag_kernels.matrix.bands import mark_regular
from fastdiag_kernels.polynomial import sweep as kernel

_CALL_WORK = 5e8  # operations between two looks at Ctrl-C
_VOTERS = np.arange(1, 10) * 0.6180339887498949 % 1  # where a band's usual value is looked for
_CALL_NUMBERS = 2**16  # sums of one call, so that they stay in cache


class Job(NamedTuple):
    """What all chunks share."""

    layout: Layout
    schedule: Schedule
    weights: Weights


class Rows(NamedTuple):
    """A chunk's rows, with the whole matrix in CSR or, for another process, only their bands."""

    start: int
    stop: int
    source: Any

    def packed(self, job: Job) -> "Rows":
        if isinstance(self.source, np.ndarray):
            return self
        before, after = job.schedule.halo
        width = before + self.stop - self.start + after + machine.MOST_LANES
        return self._replace(source=job.layout.bands(self.source, self.start - before, width))


def _window(bands: np.ndarray, lanes: int, stencil: bool) -> kernel.Window:
    """The bands, with the places marked where a constant can stand in for them."""
    voters = bands[:, (_VOTERS * bands.shape[1]).astype(int)]
    usual = np.ascontiguousarray(np.sort(voters)[:, len(_VOTERS) // 2])
    regular = np.zeros(bands.shape[1], np.uint8)
    if (voters[1:] == usual[1:, None]).all(axis=0).sum() > 1:
        mark_regular(bands, usual, lanes, regular)
    return kernel.Window(bands, usual, regular, (0,) * (len(bands) - 1 if stencil else 1))


def _single(schedule: Schedule, window: kernel.Window, lanes: tuple) -> kernel.Single:
    used = slice(None if len(schedule.handed) else 0)
    bands, usual = window.bands[:, used].astype(np.float32), window.usual.astype(np.float32)
    narrow = window._replace(bands=bands, usual=usual)
    work = machine.aligned_zeros(schedule.cells * len(lanes), bands.dtype)
    return kernel.Single(schedule.double, schedule.handed, narrow, work, lanes[::2])


def _values(job: Job, rows: Rows, chosen: np.ndarray | None = None) -> Iterator[tuple]:
    """Yield the first rows of some tiles, and ``values[function, tile, offset, lane]`` for them.

    The tiles hold all of the chunk's rows, or the `chosen` ones.
    """
    schedule, bands = (
        job.schedule,
        np.require(rows.packed(job).source, requirements=["C", "A", "W"]),
    )
    lanes = machine.tile(bands.dtype)
    size, count = len(lanes), schedule.table.shape[1]
    view = _window(bands, size, schedule.stencil)
    work = machine.aligned_zeros(schedule.cells * size, bands.dtype)
    single = _single(schedule, view, lanes) if schedule.stencil and job.weights.quadratic else None
    starts = np.arange(rows.start, rows.stop, size)
    if chosen is not None:
        starts = starts[np.diff(np.searchsorted(chosen, starts), append=len(chosen)) > 0]
    batch = min(_CALL_WORK / (schedule.work + 1), _CALL_NUMBERS / (len(schedule.wanted) + 1))
    batch = int(batch // size) + 1
    for first in range(0, len(starts), batch):
        execution.checkpoint()
        tiles = starts[first : first + batch]
        sums = np.zeros((count, len(tiles), len(schedule.wanted), size), bands.dtype)
        shared = schedule.program, view, tiles - rows.start, schedule.table
        if single:
            kernel.in_two_precisions(*shared, work, lanes, sums, single)
        elif job.weights.quadratic:
            kernel.inner_products(*shared, work, lanes, sums)
        else:
            kernel.combinations(*shared, schedule.picks, schedule.pick_ends, work, lanes, sums)
        yield tiles, job.weights.values(sums)


def diagonal(job: Job, rows: Rows) -> np.ndarray:
    pieces = [values.reshape(len(values), -1) for _, values in _values(job, rows)]
    return np.hstack(pieces)[:, : rows.stop - rows.start]


def trace(job: Job, rows: Rows, again: tuple[int, int, int]) -> np.ndarray:
    """The rows from ``again[0]`` to ``again[1]`` count ``again[2]`` times more."""
    sums = []
    for tiles, values in _values(job, rows):
        own = values.reshape(len(values), -1)[:, : rows.stop - tiles[0]]
        first, end = (max(row - tiles[0], 0) for row in again[:2])
        sums.append([line.sum() + again[2] * line[first:end].sum() for line in own])
    return np.array([line.sum() for line in np.transpose(sums)])


def entries(job: Job, rows: Rows, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """For each function, the entries (i, j) for sorted i."""
    wanted, pieces = job.schedule.wanted, []
    i, j = (np.require(one, requirements=["C", "A", "W"]) for one in (i, j))
    for tiles, values in _values(job, rows, i):
        part = slice(*np.searchsorted(i, [tiles[0], tiles[-1] + values.shape[-1]]))
        pieces.append(np.empty((len(values), part.stop - part.start), values.dtype))
        kernel.pick(values, tiles, wanted, job.layout.n, i[part], j[part], pieces[-1])
    return np.concatenate(pieces, axis=1)


def funm(job: Job, rows: Rows, indices: np.ndarray, data: np.ndarray) -> tuple:
    """Row lengths, columns and values, written into the arrays given if they are not empty.

    The largest magnitude comes last.
    """
    wanted, n = job.schedule.wanted, job.layout.n
    lengths = np.empty(rows.stop - rows.start, np.int64)
    if not len(data):
        indices, data = (np.empty(len(lengths) * len(wanted), a.dtype) for a in (indices, data))
    used, largest = 0, 0.0
    for tiles, (values,) in _values(job, rows):
        own = lengths[tiles[0] - rows.start : tiles[-1] + values.shape[-1] - rows.start]
        before, used = (
            used,
            kernel.write_rows(values, wanted, tiles[0], n, used, own, indices, data),
        )
        largest = np.abs(data[before:used]).max(initial=largest)
    return lengths, indices[:used], data[:used], largest
