"""The lattice that the nonzero diagonals of a matrix reveal, and its coordinates."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.runtime.execution import spread_out
from fastdiag_kernels.frontal import dissection

_SHORTEST_SIDE = 4
_SAMPLED_ROWS = 2000


class Lattice(NamedTuple):
    """Each cut is a direction, along which no edge is longer than its `reach`."""

    sides: np.ndarray
    cuts: np.ndarray
    reach: np.ndarray

    def coordinates(self) -> np.ndarray:
        found = np.empty((self.sides.prod(), len(self.cuts)), np.int32)
        dissection.lattice(*self, found)
        return found


def lattice_of(graph: sp.csr_array, offsets: np.ndarray) -> Lattice | None:
    """The strides are offsets that divide one another and n. A wrong guess would only cost fill."""
    n, strides = graph.shape[0], [1]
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
    cuts = np.array([cut for cut in directions if cut > (0,) * len(sides)])
    return Lattice(sides, cuts, np.abs(steps @ cuts.T).max(axis=0, initial=1))
