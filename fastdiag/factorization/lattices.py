"""Recognise a two- or three-dimensional grid from the offsets of a matrix's nonzero diagonals.

A diagonal's offset is j - i. In lexicographic order, neighbours along an axis differ by that axis's
stride, so the strides are among the offsets. The grid's coordinates let geometric nested dissection
find separators with no search of the graph.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.runtime import spread_out
from fastdiag_kernels.frontal import dissection

_SHORTEST_SIDE = 4  # tuned: a smaller ratio of offsets is taken for a wider stencil, not an axis
_SAMPLED_ROWS = 2000  # whose edges are checked against the guessed grid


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

    def coordinates(self) -> np.ndarray:
        """For each point and each normal, the index of the separating slab that holds it."""
        levels = np.empty((self.sides.prod(), len(self.normals)), np.int32)
        dissection.lattice(*self, levels)
        return levels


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
