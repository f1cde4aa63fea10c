"""Which entries share which submatrix, and what a submatrix costs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastdiag.pattern.layers import Layers
from fastdiag.pattern.sums import distinct
from fastdiag.quantities.problem import Problem
from fastdiag.runtime.costs import cost

_LARGEST_GROUP = 4096  # entries; bounds the memory of a union


class Tariff(NamedTuple):
    """The work and the memory of one submatrix, as polynomials in its size."""

    fixed: float
    square: float
    cube: float
    bytes_per_entry: float

    @classmethod
    def of(cls, problem: Problem, degree: int) -> "Tariff":
        """The check by the polynomial adds the counts that grow with the degree."""
        matrix, count = problem.matrix, len(problem.functions)
        degree = min(degree, problem.approximation.last_degree)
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
        return int(min(max(memory, 0) / self.bytes_per_entry, 1e18) ** 0.5)


@dataclass(frozen=True)
class Sets:
    """The sets Delta at one degree of some entries, which are in order of their rows."""

    layers: Layers
    n: int
    degree: int
    rows: np.ndarray
    cols: np.ndarray

    def union(self, start: int, stop: int) -> np.ndarray:
        """The sorted union of the sets of entries `start` to `stop`."""
        rows = self.rows[start:stop]
        offsets = self.cols[start:stop] - rows
        diagonals = distinct(offsets)
        pieces = [
            np.add.outer(rows[offsets == diagonal], delta).ravel()
            for diagonal, delta in zip(
                diagonals, self.layers.deltas(diagonals, self.degree), strict=True
            )
        ]
        union = distinct(np.concatenate(pieces))
        return union[union.searchsorted(0) : union.searchsorted(self.n)]

    def sizes(self) -> Iterator[int]:
        """For each diagonal, the size of the largest set of an entry on it."""
        offsets = self.cols - self.rows
        order = np.argsort(offsets, kind="stable")
        diagonals, starts = np.unique(offsets[order], return_index=True)
        rows = np.split(self.rows[order], starts[1:])
        for first in range(0, len(diagonals), 64):
            deltas = self.layers.deltas(diagonals[first : first + 64], self.degree)
            for own, delta in zip(rows[first : first + 64], deltas, strict=True):
                yield int((delta.searchsorted(self.n - own) - delta.searchsorted(-own)).max())

    def group(self, start: int, stop: int, tariff: Tariff, room: int) -> tuple[int, np.ndarray]:
        """The end of the group that begins at `start`, and its index set.

        Any superset of Delta serves as well (part 3 of the paper's proposition). So the group
        doubles for as long as one submatrix of at most `room` rows is cheaper than two.
        """
        end, indices = start + 1, self.union(start, start + 1)
        while end < stop and end - start < _LARGEST_GROUP and len(indices) <= room:
            further = min(2 * end - start, stop)
            others = self.union(end, further)
            joined = distinct(np.concatenate([indices, others]))
            apart = tariff.work(len(indices)) + tariff.work(len(others))
            if len(joined) > room or tariff.work(len(joined)) > apart:
                break
            end, indices = further, joined
        return end, indices
