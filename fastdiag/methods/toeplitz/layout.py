"""The sets of Algorithm 2: U_k, the runs of its diagonals, and Delta_G."""

import math
from typing import NamedTuple

import numpy as np

from fastdiag.core.errors import Unsuitable
from fastdiag.matrix.runs import RunPattern
from fastdiag.pattern.layers import Layers
from fastdiag.runtime import threads
from fastdiag.runtime.costs import cost
from fastdiag_kernels.paper import toeplitz as kernel

_MOST_DIAGONALS = 2**23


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
        work = cost(scalar=2 * len(diagonals) * len(self.offsets))
        arrays = diagonals, pointers, starts, counts
        threads.launch(kernel.run_starts_parallel, kernel.run_starts, work, *self, *arrays)
        return starts, counts

    def run_counts(self, diagonals: np.ndarray) -> np.ndarray:
        return self.run_starts(diagonals, np.zeros(len(diagonals) + 1, np.int64))[1]


class Walks:
    """The sets U_k of a pattern, each built on the last, and refused before they explode."""

    def __init__(self, pattern: RunPattern) -> None:
        self._layers, self._n = Layers(pattern.offsets, pattern.n), pattern.n
        self._moves = int(np.count_nonzero(pattern.offsets))
        self._longest = int(np.abs(pattern.offsets).max(initial=0))
        self._vetted = 0  # U_k is known to be small enough up to this degree

    def reach(self, degree: int) -> Reach:
        while self._vetted < degree and self._most(degree) > _MOST_DIAGONALS:
            offsets, steps = self._layers.reach(self._vetted)
            newest = int(np.count_nonzero(steps == self._vetted))
            if not newest:
                break
            next_size = min(len(offsets) + newest * self._moves, self._most(self._vetted + 1))
            if next_size > _MOST_DIAGONALS:
                raise Unsuitable(f"A^{self._vetted + 1} may have millions of nonzero diagonals")
            self._vetted += 1
        return Reach(*self._layers.reach(degree), degree, self._n)

    def _most(self, degree: int) -> int:
        """A bound on the size of U_k: its span, or the number of multisets of offsets."""
        span = 2 * min(degree * self._longest, self._n) + 1
        few = min(degree, self._moves) < 32  # otherwise the multisets are beyond any span
        return min(span, math.comb(degree + self._moves, degree)) if few else span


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


def find(ordered: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of each key in a sorted array that is not empty, and whether it is there."""
    places = np.minimum(ordered.searchsorted(keys), len(ordered) - 1)
    return places, ordered[places] == keys


def cut_into_runs(reach: Reach, diagonals: np.ndarray) -> RunPattern:
    pointers = np.zeros(len(diagonals) + 1, np.int64)
    pointers[1:] = reach.run_counts(diagonals).cumsum()
    return RunPattern(reach.n, diagonals, pointers, reach.run_starts(diagonals, pointers)[0])


def united_deltas(reach: Reach, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    room, count = len(reach.offsets), -1
    while count < 0:
        room *= 4
        lows, highs = np.empty((2, room), np.int64)
        count = kernel.unite_deltas(*reach, rows, cols, lows, highs)
    lengths = highs[:count] - lows[:count]
    return np.repeat(highs[:count] - lengths.cumsum(), lengths) + np.arange(lengths.sum())
