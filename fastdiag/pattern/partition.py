"""Partitions of the rows for probing, such that no polynomial of degree k couples two of a part.

They come from the paper's Algorithm 1, or from a distance-k colouring of the graph where that would
give too many parts.
"""

from typing import NamedTuple

import numpy as np

from fastdiag.pattern import colouring
from fastdiag.pattern.algorithm1 import algorithm1
from fastdiag.pattern.layers import Layers
from fastdiag.pattern.pattern import Pattern
from fastdiag.runtime import cost

_PACKING = 1.4  # tuned: the number of greedy parts over the rows in a ball of radius k/2
_LENIENCE = 3  # how many times the predicted number of parts Algorithm 1 may give


class Partition(NamedTuple):
    """The part of each row, and the size of each part.

    `delta` is the paper's delta_ii, or None for a colouring by distance.
    """

    degree: int
    parts: np.ndarray
    sizes: np.ndarray
    delta: np.ndarray | None

    @classmethod
    def trivial(cls, n: int) -> "Partition":
        """The partition of degree 0, which has one part."""
        return cls(0, np.zeros(n, np.int32), np.array([n]), np.zeros(1, np.int64))

    def surroundings(self, part: int, graph: tuple[np.ndarray, ...]) -> np.ndarray:
        """The rows of the split's submatrix, the paper's Delta_P, some of them more than once."""
        rows = np.flatnonzero(self.parts == part)
        if self.delta is None:
            return colouring.within(graph[0], graph[1], rows, self.degree // 2)
        near = (rows[:, None] + self.delta).ravel()
        return near[(near >= 0) & (near < len(self.parts))]


def layers(pattern: Pattern, symmetric: bool = False) -> Layers:
    """The sets U_k of the pattern, or of that of A + A^T."""
    offsets = np.array(pattern.offsets, dtype=np.int64)
    return Layers(np.append(offsets, -offsets) if symmetric else offsets, pattern.n)


def predict(pattern: Pattern, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each degree, about how many parts there are, and the cost of finding them."""
    growth = pattern.growth
    counts = np.maximum(_PACKING * growth.within(degrees / 2)[0], growth.hub * (degrees > 1))
    if len(pattern.offsets) <= 4 * pattern.nnz / pattern.n:
        work = pattern.n * cost(scalar=15, streamed=counts)
    else:
        work = cost(search=5 * pattern.n * growth.within(np.abs(degrees - 1.0))[1])
    parts = np.where(degrees, np.minimum(counts, pattern.n), 1)
    return parts, np.where(degrees, work + cost(calls=1500), 0)


def partition(
    pattern: Pattern, degree: int, max_parts: int | None = None, symmetric: bool = False
) -> Partition | None:
    """The partition for a degree, or None if it has more than `max_parts` parts."""
    if not degree:
        return Partition.trivial(pattern.n)
    n = pattern.n
    if len(pattern.offsets) <= 16 * (pattern.nnz / n + 2):  # otherwise U_k would fill up at once
        sets = pattern.derived(layers, symmetric)
        most = int(_LENIENCE * predict(pattern, np.array([degree]))[0][0]) + 8
        parts = algorithm1(sets.reach(degree)[0], n, min(most, max_parts or n))
        if parts is not None:
            return Partition(degree, parts, np.bincount(parts), sets.deltas([0], degree)[0])
    parts = colouring.by_distance(pattern.graph.indptr, pattern.graph.indices, degree, max_parts)
    return None if parts is None else Partition(degree, parts, np.bincount(parts), None)
