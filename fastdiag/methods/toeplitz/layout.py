"""The first half of the paper's Algorithm 2: the runs, their representatives, and Delta_G."""

from typing import NamedTuple

import numpy as np

from fastdiag import threads
from fastdiag.errors import Unsuitable
from fastdiag.matrix.runs import RunPattern
from fastdiag_kernels import toeplitz as kernel

_MOST_DIAGONALS = 2**22
_SUMS_AT_ONCE = 2**20


class Reach(NamedTuple):
    """U_k, sorted, and for each of its offsets the least s whose S_s holds it."""

    offsets: np.ndarray
    steps: np.ndarray
    degree: int
    n: int

    def holding(self, offsets: np.ndarray) -> np.ndarray:
        """Those of its offsets that are among these."""
        places, found = find(self.offsets, offsets)
        wanted = np.zeros(len(self.offsets), bool)
        wanted[places[found]] = True
        return self.offsets[wanted]

    def run_starts(self, diagonals: np.ndarray, pointers: np.ndarray) -> tuple[np.ndarray, ...]:
        """The rows that `pointers` has room for, and the number of runs on each diagonal."""
        starts, counts = np.empty(pointers[-1], np.int64), np.empty(len(diagonals), np.int64)
        work = 40.0 * len(diagonals) * len(self.offsets)
        arrays = diagonals, pointers, starts, counts
        threads.launch(kernel.run_starts_parallel, kernel.run_starts, work, *self, *arrays)
        return starts, counts

    def run_counts(self, diagonals: np.ndarray) -> np.ndarray:
        return self.run_starts(diagonals, np.zeros(len(diagonals) + 1, np.int64))[1]


class Walks:
    """The sets U_k of a pattern, each built on the last, in memory that does not depend on n."""

    def __init__(self, pattern: RunPattern) -> None:
        self._moves = pattern.offsets[pattern.offsets != 0]
        self._newest = np.zeros(1, np.int64)
        self._known = Reach(self._newest, np.zeros(1, np.int64), 0, pattern.n)

    def reach(self, degree: int) -> Reach:
        while self._known.degree < degree and len(self._newest) and len(self._moves):
            self._grow()
        offsets, steps, _, n = self._known
        within = steps <= degree
        return Reach(offsets[within], steps[within], degree, n)

    def _grow(self) -> None:
        offsets, steps, degree, n = self._known
        batch, new = _SUMS_AT_ONCE // len(self._moves) + 1, offsets[:0]
        for first in range(0, len(self._newest), batch):
            sums = np.add.outer(self._moves, self._newest[first : first + batch]).ravel()
            sums = sums[(np.abs(sums) < n) & ~find(offsets, sums)[1]]
            new = np.unique(np.concatenate([new, sums]))
            if len(offsets) + len(new) > _MOST_DIAGONALS:
                raise Unsuitable(f"A^{degree + 1} has more than {_MOST_DIAGONALS} diagonals")
        offsets = np.concatenate([offsets, new])
        steps = np.concatenate([steps, np.full(len(new), degree + 1)])
        order = offsets.argsort(kind="stable")
        self._newest, self._known = new, Reach(offsets[order], steps[order], degree + 1, n)


class Layout(NamedTuple):
    """The runs of some diagonals of p_k(T), and the submatrix that gives their values.

    Attributes
    ----------
    needed
        The runs whose values are wanted.
    indices
        Delta_G, sorted.
    rows, cols
        For each needed run, the place of its representative in the submatrix.
    """

    pattern: RunPattern
    needed: np.ndarray
    indices: np.ndarray
    rows: np.ndarray
    cols: np.ndarray


def lay_out(
    reach: Reach,
    diagonals: np.ndarray,
    circulant: bool,
    blocks: tuple[np.ndarray, np.ndarray] | None = None,
) -> Layout:
    """Lay out these diagonals. Only the runs of `blocks` are needed, if those are given.

    A polynomial in a circulant is one too, so there the first column represents all entries.
    """
    pattern = RunPattern.constant(reach.n, diagonals) if circulant else _runs(reach, diagonals)
    wanted = np.full(len(pattern.starts) + 1, blocks is None)  # the last place takes the misses
    if blocks is not None:
        wanted[pattern.locate(*blocks)] = True
    needed = np.flatnonzero(wanted[:-1])
    rows = pattern.starts[needed]
    cols = rows + pattern.run_offsets[needed]
    if circulant:
        rows, cols = (rows - cols) % reach.n, np.zeros_like(cols)
    indices = _united_deltas(reach, rows, cols)
    return Layout(pattern, needed, indices, indices.searchsorted(rows), indices.searchsorted(cols))


def find(ordered: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of each key in a sorted array that is not empty, and whether it is there."""
    places = np.minimum(ordered.searchsorted(keys), len(ordered) - 1)
    return places, ordered[places] == keys


def _runs(reach: Reach, diagonals: np.ndarray) -> RunPattern:
    pointers = np.zeros(len(diagonals) + 1, np.int64)
    pointers[1:] = reach.run_counts(diagonals).cumsum()
    return RunPattern(reach.n, diagonals, pointers, reach.run_starts(diagonals, pointers)[0])


def _united_deltas(reach: Reach, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    room, count = len(reach.offsets), -1
    while count < 0:
        room *= 4
        lows, highs = np.empty((2, room), np.int64)
        count = kernel.unite_deltas(*reach, rows, cols, lows, highs)
    lengths = highs[:count] - lows[:count]
    return np.repeat(highs[:count] - lengths.cumsum(), lengths) + np.arange(lengths.sum())
