"""The index sets for f of a sparse Toeplitz matrix T: U_k, the runs of its diagonals, and Delta_G.

They are those of Algorithm 2 of the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024). S_l holds
the offsets on which T^l may be nonzero, and U_k is the union of S_0 to S_k. Delta_ij holds the
indices on walks of at most k steps from i to j, each step an offset of T.

A *run* is a stretch of a diagonal on which every polynomial p_k of degree k in T is constant, and
its *representative* is its first entry. Delta_G is the union of the representatives' Delta_ij, and
indexes the principal submatrix from which they can be computed. All indices count blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from fastdiag.core import Unsuitable
from fastdiag.matrix.runs import RunPattern
from fastdiag.pattern.layers import Layers
from fastdiag.runtime import cost, threads
from fastdiag_kernels.paper import toeplitz as kernel

_MAX_DIAGONALS = 2**23  # a U_k that may be larger is refused before it is built


class Reach(NamedTuple):
    """The set U_k of a matrix with n block rows, for k = `degree`.

    `offsets` is the set, sorted. `depths` has for each element the least l for which S_l holds it.
    The fields are in the order of the kernels' first arguments.
    """

    offsets: np.ndarray
    depths: np.ndarray
    degree: int
    n: int

    def intersection(self, offsets: np.ndarray) -> np.ndarray:
        """The elements of U_k that occur among `offsets`, sorted."""
        places, present = find(self.offsets, offsets)
        wanted = np.zeros(len(self.offsets), bool)
        wanted[places[present]] = True
        return self.offsets[wanted]

    def run_starts(
        self, diagonals: np.ndarray, pointers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The first row of each run on the `diagonals`, and the number of runs on each diagonal.

        The rows of diagonal d fill ``starts[pointers[d]:pointers[d + 1]]``, as far as they fit.
        """
        starts, counts = np.empty(pointers[-1], np.int64), np.empty(len(diagonals), np.int64)
        work = cost(scalar=2 * len(diagonals) * len(self.offsets))
        arrays = diagonals, pointers, starts, counts
        threads.launch(kernel.run_starts_parallel, kernel.run_starts, work, *self, *arrays)
        return starts, counts

    def run_counts(self, diagonals: np.ndarray) -> np.ndarray:
        """The number of runs on each of the `diagonals`."""
        return self.run_starts(diagonals, np.zeros(len(diagonals) + 1, np.int64))[1]


class ReachBuilder:
    """Builds the sets U_k of a pattern, each from the last, and refuses any that is too large."""

    def __init__(self, pattern: RunPattern) -> None:
        self._layers, self._n = Layers(pattern.offsets, pattern.n), pattern.n
        self._offset_count = int(np.count_nonzero(pattern.offsets))  # without the main diagonal
        self._bandwidth = int(np.abs(pattern.offsets).max(initial=0))
        self._checked = 0  # U_k is known to be small enough up to this degree

    def reach(self, degree: int) -> Reach:
        """U_k for k = `degree`. Raises `Unsuitable` if it may have over _MAX_DIAGONALS elements.

        Where the a priori bound does not settle that, the set grows one degree at a time. A step
        adds at most one element for each nonzero offset and each element that the last step added.
        """
        while self._checked < degree and self._size_bound(degree) > _MAX_DIAGONALS:
            offsets, depths = self._layers.reach(self._checked)
            newest = int(np.count_nonzero(depths == self._checked))
            if not newest:
                break
            next_size = len(offsets) + newest * self._offset_count
            if min(next_size, self._size_bound(self._checked + 1)) > _MAX_DIAGONALS:
                raise Unsuitable(f"A^{self._checked + 1} may have millions of nonzero diagonals")
            self._checked += 1
        return Reach(*self._layers.reach(degree), degree, self._n)

    def _size_bound(self, degree: int) -> int:
        """An a priori bound on the size of U_k, for m nonzero offsets of magnitude at most w.

        |U_k| <= 2 min(k w, n) + 1, the length of its span. And |U_k| <= binomial(k + m, k), the
        number of multisets of at most k offsets.
        """
        span = 2 * min(degree * self._bandwidth, self._n) + 1
        few = min(degree, self._offset_count) < 32  # otherwise the binomial exceeds 10^18
        return min(span, math.comb(degree + self._offset_count, degree)) if few else span


class RunLayout(NamedTuple):
    """The runs on some diagonals of p_k(T), and the submatrix that gives their values.

    Attributes
    ----------
    pattern
        The positions of the runs.
    needed
        The indices of the runs whose values are to be computed.
    indices
        Delta_G, sorted: the block rows and columns of T that make up the submatrix.
    rows, cols
        For each needed run, the block position of its representative in the submatrix.
    """

    pattern: RunPattern
    needed: np.ndarray
    indices: np.ndarray
    rows: np.ndarray
    cols: np.ndarray


def find(ordered: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of each key in a sorted, nonempty array, and whether the key is there.

    The index of a missing key is valid, but has no meaning.
    """
    places = np.minimum(ordered.searchsorted(keys), len(ordered) - 1)
    return places, ordered[places] == keys


def cut_into_runs(reach: Reach, diagonals: np.ndarray) -> RunPattern:
    """The runs on the `diagonals`, in two passes: one counts them, and one writes their rows."""
    pointers = np.zeros(len(diagonals) + 1, np.int64)
    pointers[1:] = reach.run_counts(diagonals).cumsum()
    return RunPattern(reach.n, diagonals, pointers, reach.run_starts(diagonals, pointers)[0])


def united_deltas(reach: Reach, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """The sorted union of the sets Delta_ij of the entries (rows, cols): the paper's Delta_G.

    The kernel returns it as ranges, and is run again with more space if they do not fit.
    """
    capacity, count = len(reach.offsets), -1
    while count < 0:
        capacity *= 4
        lows, highs = np.empty((2, capacity), np.int64)
        count = kernel.unite_deltas(*reach, rows, cols, lows, highs)
    lengths = highs[:count] - lows[:count]
    return np.repeat(highs[:count] - lengths.cumsum(), lengths) + np.arange(lengths.sum())
