"""Partitions of the rows for probing, so that p(A) of degree k couples no two rows of a part.

One product of the polynomial p(A) with a part's indicator vector then gives the part's diagonal
entries. Algorithm 1 of the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024) greedily separates
rows that differ by an element of U_k, the sums of at most k offsets of A's nonzero diagonals. Where
that would give too many parts, a greedy distance-k colouring of the graph takes its place.
"""

from typing import NamedTuple

import numpy as np

from fastdiag.pattern import colouring
from fastdiag.pattern.algorithm1 import algorithm1
from fastdiag.pattern.layers import Layers
from fastdiag.pattern.pattern import Pattern
from fastdiag.runtime import cost

_PACKING = 1.4  # tuned: the ratio of the number of parts to that of the rows within k/2 edges
_MAX_EXCESS = 3  # tuned: Algorithm 1 may give this many times the predicted number of parts


class Partition(NamedTuple):
    """A partition of the rows for probing.

    Attributes
    ----------
    degree
        No polynomial in A of this degree couples two rows of a part.
    parts, sizes
        The part of each row, numbered from 0, and the number of rows in each part.
    delta
        The paper's delta set of entry (0, 0): the integers on closed walks from 0 of at most
        `degree` steps, each an offset of A. That of (i, i) is this plus i. It is None if the
        partition is a colouring by distance.
    """

    degree: int
    parts: np.ndarray
    sizes: np.ndarray
    delta: np.ndarray | None

    @classmethod
    def trivial(cls, n: int) -> "Partition":
        """The partition of degree 0, which has one part."""
        return cls(0, np.zeros(n, np.int32), np.array([n]), np.zeros(1, np.int64))

    def submatrix_rows(self, part: int, graph: tuple[np.ndarray, ...]) -> np.ndarray:
        """The paper's Delta_P: the rows on which the part's diagonal entries of p(A) depend.

        The split estimator probes each part on this principal submatrix alone. Rows may be listed
        more than once. `graph` is the indptr and the indices of the graph of A, and is read only if
        `delta` is None.
        """
        rows = np.flatnonzero(self.parts == part)
        if self.delta is None:
            return colouring.within(graph[0], graph[1], rows, self.degree // 2)
        shifted = (rows[:, None] + self.delta).ravel()
        return shifted[(shifted >= 0) & (shifted < len(self.parts))]


def layers(pattern: Pattern, symmetric: bool = False) -> Layers:
    """The sets U_k of the pattern of A, or of A + A^T if `symmetric`."""
    offsets = np.array(pattern.offsets, dtype=np.int64)
    return Layers(np.append(offsets, -offsets) if symmetric else offsets, pattern.n)


def predict(pattern: Pattern, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each degree, estimates of the number of parts and of the work of finding them.

    The work is that of Algorithm 1 if the nonzero diagonals are mostly full, and else that of one
    breadth-first search from each row. All coefficients are tuned.
    """
    growth = pattern.growth
    # `hub` is the length of the longest row, whose neighbours all need different parts.
    clique = np.where(degrees > 1, growth.hub, 0)
    counts = np.maximum(_PACKING * growth.within(degrees / 2)[0], clique)
    if len(pattern.offsets) <= 4 * pattern.nnz / pattern.n:
        work = pattern.n * cost(scalar=15, streamed=counts)
    else:
        work = cost(search=5 * pattern.n * growth.within(np.abs(degrees - 1.0))[1])
    parts = np.where(degrees, np.minimum(counts, pattern.n), 1)
    return parts, np.where(degrees, work + cost(calls=1500), 0)


def partition(
    pattern: Pattern, degree: int, max_parts: int | None = None, symmetric: bool = False
) -> Partition | None:
    """The partition for a degree, or None if it has more than `max_parts` parts.

    With `symmetric`, Algorithm 1 takes the pattern of A + A^T, as the colouring always does.
    """
    if not degree:
        return Partition.trivial(pattern.n)
    n = pattern.n
    if len(pattern.offsets) <= 16 * (pattern.nnz / n + 2):  # otherwise U_k would fill up at once
        sets = pattern.derived(layers, symmetric)
        limit = int(_MAX_EXCESS * predict(pattern, np.array([degree]))[0][0]) + 8
        parts = algorithm1(sets.reach(degree)[0], n, min(limit, max_parts or n))
        if parts is not None:
            return Partition(degree, parts, np.bincount(parts), sets.deltas([0], degree)[0])
    parts = colouring.by_distance(pattern.graph.indptr, pattern.graph.indices, degree, max_parts)
    return None if parts is None else Partition(degree, parts, np.bincount(parts), None)
