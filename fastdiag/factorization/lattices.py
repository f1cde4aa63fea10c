"""Recognise a two- or three-dimensional grid from a matrix's nonzero diagonals, and dissect it.

A diagonal's offset is j - i. In lexicographic order, neighbours along an axis differ by that axis's
stride, so the strides are among the offsets. The grid's coordinates let geometric nested dissection
(George, 1973) find separators with no search of the graph.
"""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.factorization.symbolic import Order
from fastdiag.runtime import cost, execution, spread_out
from fastdiag_kernels.ordering import grids

_SHORTEST_SIDE = 4  # tuned: a smaller ratio of offsets is taken for a wider stencil, not an axis
_SAMPLED_ROWS = 2000  # whose edges are checked against the guessed grid
_LEAF = 24  # tuned: the most rows in a part that is not dissected further


class Lattice(NamedTuple):
    """A grid in lexicographic order, with the directions along which it may be dissected.

    Attributes
    ----------
    sides
        The number of points along each axis. The first axis runs fastest.
    normals
        One row for each family of separating planes, with entries -1, 0 and 1.
    thickness
        For each normal, the most that a sampled edge changes ``normal @ point``. So many
        adjacent planes make a separator.
    """

    sides: np.ndarray
    normals: np.ndarray
    thickness: np.ndarray

    @property
    def cross_section_work(self) -> float:
        """The work of a dense front on the smallest cross section."""
        return cost(blas=float(self.sides.prod() / self.sides.max()) ** 3 / 6)

    def is_diluted(self, nnz: int) -> bool:
        """Whether a graph with so many entries lacks so many edges that it may fall apart."""
        return bool(nnz < (len(self.sides) + 2) * self.sides.prod())

    def dissected(self) -> Order:
        """The order of nested dissection along the planes.

        A large grid is cut in three rounds, so that the parts of one round go to separate threads
        in the next. The order does not depend on the threads.
        """
        n = int(self.sides.prod())
        coordinates = np.empty((n, len(self.normals)), np.int32)
        grids.lattice(*self, coordinates)
        rows, opens = np.arange(n, dtype=np.int32), np.zeros(n + 1, np.int8)
        opens[n], pieces = grids.PART, np.array([[0, n]])
        cut = partial(grids.dissect, coordinates, int(coordinates.max()) + 1, rows, opens)
        for leaf in [0.7 * n, 0.2 * n, _LEAF] if n > 2**15 else [_LEAF]:
            parts = np.split(pieces, np.flatnonzero(np.diff(pieces[:, 0] * 32 // n)) + 1)
            list(execution.on_threads(cut, [(part, int(leaf)) for part in parts]))
            starts = np.flatnonzero(opens)
            pieces = np.stack([starts[:-1], starts[1:]], axis=1)[opens[starts[:-1]] == grids.PART]
        return Order(rows, starts)


def lattice_of(graph: sp.csr_array, offsets: np.ndarray) -> Lattice | None:
    """The grid that a pattern with these diagonals seems to be, or None.

    The strides of the axes are offsets that divide one another and n. A wrong guess only costs
    fill, since the symbolic analysis reads the true pattern.
    """
    n, strides = graph.shape[0], [1]
    # The diagonals of a grid are mostly full. These are under a quarter full.
    if len(offsets) * n > 4 * graph.nnz:
        return None
    for offset in np.unique(np.abs(offsets)).tolist():
        if offset >= _SHORTEST_SIDE * strides[-1] and not n % offset and not offset % strides[-1]:
            strides.append(offset)
    if len(strides) not in (2, 3):
        return None
    sides = np.append(strides[1:], n) // strides
    rows = np.unique(np.append(spread_out(n, _SAMPLED_ROWS), [0, n - 1]))
    sample = graph[rows]
    ends = sample.indices, np.repeat(rows, np.diff(sample.indptr))
    steps = np.subtract(*(end[:, None] // strides % sides for end in ends))
    if (np.abs(steps) > np.maximum(sides // 4, 1)).any():  # periodic ends, or no lattice at all
        return None
    directions = itertools.product([-1, 0, 1], repeat=len(sides))
    normals = np.array([normal for normal in directions if normal > (0,) * len(sides)])
    return Lattice(sides, normals, np.abs(steps @ normals.T).max(axis=0, initial=1))
