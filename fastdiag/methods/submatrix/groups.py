"""Group entries so that they share a principal submatrix, and estimate what a submatrix costs.

An entry (i, j) of f(A) is approximated by that of the dense f(A[D, D]). D is its *delta set*, the
indices on walks of at most `degree` steps from i to j. Any superset serves as well, by part 3 of
the proposition on delta sets in the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024). Nearby
entries have overlapping sets, so one dense function on their union can be cheaper than one on each.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastdiag.pattern.layers import Layers
from fastdiag.pattern.sums import distinct
from fastdiag.quantities import Problem
from fastdiag.runtime import cost

_LARGEST_GROUP = 4096  # tuned: the most entries of a group, which bounds the memory of a union


class DenseCost(NamedTuple):
    """The cost of the dense functions of one submatrix with m rows.

    The work is ``fixed + square * m^2 + cube * m^3``, and the memory ``bytes_per_entry * m^2``.
    """

    fixed: float
    square: float
    cube: float
    bytes_per_entry: float

    @classmethod
    def of(cls, problem: Problem, degree: int) -> "DenseCost":
        """The cost for a problem. Checking f against the polynomial adds the terms in `degree`."""
        matrix, count = problem.matrix, len(problem.functions)
        degree = min(degree, problem.approximation.last_degree)
        # Tuned counts: Python calls, operations per entry and per size^3, and temporary arrays.
        # The cases: an eigendecomposition; an f with a stable dense algorithm and no branch cut or
        # pole, such as exp; and any other f.
        if matrix.hermitian:
            calls, scalar, blas, arrays = 500, 125, 4, 7
        elif all(f.dense and not f.cut and not f.poles for f in problem.functions):
            calls, scalar, blas, arrays = 750, 75, 20, 24
        else:
            calls, scalar, blas, arrays = 2000, 1000, 200, 32
        return cls(
            count * cost(calls=calls + 10 * degree),
            count * cost(scalar=scalar + degree),
            count * cost(blas=blas * matrix.real_terms),
            matrix.dtype.itemsize * (arrays + 3 * count),
        )

    def work(self, size: int) -> float:
        return self.fixed + self.square * float(size) ** 2 + self.cube * float(size) ** 3

    def memory(self, size: int) -> float:
        return self.bytes_per_entry * float(size) ** 2

    def size_within(self, memory: float) -> int:
        """The most rows of a submatrix that fits into this many bytes."""
        return int(min(max(memory, 0) / self.bytes_per_entry, 1e18) ** 0.5)


@dataclass(frozen=True)
class DeltaSets:
    """The delta sets at one degree of the entries (rows, cols), which are sorted by row.

    `layers` gives the set of an entry (0, d). That of (i, i + d) is the same, shifted by i and cut
    to the indices from 0 to n - 1.
    """

    layers: Layers
    n: int
    degree: int
    rows: np.ndarray
    cols: np.ndarray

    def union(self, start: int, stop: int) -> np.ndarray:
        """The sorted union of the delta sets of the entries `start` to `stop`."""
        rows = self.rows[start:stop]
        offsets = self.cols[start:stop] - rows
        diagonals = distinct(offsets)
        deltas = zip(diagonals, self.layers.deltas(diagonals, self.degree), strict=True)
        pieces = [np.add.outer(rows[offsets == offset], delta).ravel() for offset, delta in deltas]
        union = distinct(np.concatenate(pieces))
        return union[union.searchsorted(0) : union.searchsorted(self.n)]

    def sizes(self) -> Iterator[int]:
        """Yield, for each diagonal, the size of the largest delta set of an entry on it."""
        offsets = self.cols - self.rows
        order = np.argsort(offsets, kind="stable")
        diagonals, starts = np.unique(offsets[order], return_index=True)
        rows = np.split(self.rows[order], starts[1:])
        for first in range(0, len(diagonals), 64):
            deltas = self.layers.deltas(diagonals[first : first + 64], self.degree)
            for i, delta in zip(rows[first : first + 64], deltas, strict=True):
                yield int((delta.searchsorted(self.n - i) - delta.searchsorted(-i)).max())

    def group(
        self, start: int, stop: int, costs: DenseCost, max_rows: int
    ) -> tuple[int, np.ndarray]:
        """The end of the group of entries from `start`, and the union of their delta sets.

        The group doubles, up to `stop`, for as long as one submatrix of at most `max_rows` rows is
        cheaper than two separate ones.
        """
        end, indices = start + 1, self.union(start, start + 1)
        while end < stop and end - start < _LARGEST_GROUP and len(indices) <= max_rows:
            next_end = min(2 * end - start, stop)
            added = self.union(end, next_end)
            joined = distinct(np.concatenate([indices, added]))
            separate_work = costs.work(len(indices)) + costs.work(len(added))
            if len(joined) > max_rows or costs.work(len(joined)) > separate_work:
                break
            end, indices = next_end, joined
        return end, indices
