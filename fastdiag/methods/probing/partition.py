"""The parts for a degree k: by Algorithm 1, or by graph distance where that gives too many."""

from typing import NamedTuple

import numpy as np

from fastdiag.core.lazy import cached_property
from fastdiag.matrix.base import Matrix
from fastdiag.pattern import colouring
from fastdiag.pattern.algorithm1 import algorithm1
from fastdiag.pattern.growth import Growth
from fastdiag.pattern.layers import Layers
from fastdiag.runtime.prices import price

_PACKING = 1.4  # empirical: greedy parts, over the rows in a ball of radius k/2
_LENIENCE = 3  # how many times as many Algorithm 1 may give


class Partition(NamedTuple):
    """No polynomial of this degree couples two rows of a part.

    `delta` is the paper's delta_ii, or None for parts by distance.
    """

    degree: int
    parts: np.ndarray
    sizes: np.ndarray
    delta: np.ndarray | None

    def surroundings(self, part: int, graph: tuple[np.ndarray, ...]) -> np.ndarray:
        """The rows of the split's submatrix, the paper's Delta_P, some of them more than once."""
        rows = np.flatnonzero(self.parts == part)
        if self.delta is None:
            return colouring.within(graph[0], graph[1], rows, self.degree // 2)
        near = (rows[:, None] + self.delta).ravel()
        return near[(near >= 0) & (near < len(self.parts))]


class Partitioner:
    """Predicts partitions cheaply, and builds them. An operator has only that of degree 0."""

    def __init__(self, matrix: Matrix, symmetric: bool = False) -> None:
        """With `symmetric`, the pattern is that of A + A^T."""
        self._matrix, self._symmetric = matrix, symmetric
        self.blind = not matrix.has_entries

    @property
    def growth(self) -> Growth:
        return self._matrix.shared(Growth)

    @cached_property
    def _layers(self) -> Layers | None:
        """None if the pattern is so irregular that U_k would fill up at once."""
        matrix, offsets = self._matrix, np.array(self._matrix.offsets, dtype=np.int64)
        if len(offsets) > 16 * (matrix.nnz / matrix.n + 2):
            return None
        return Layers(np.append(offsets, -offsets) if self._symmetric else offsets, matrix.n)

    def predict(self, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each degree about how many parts there are, and the work of finding them."""
        matrix = self._matrix
        if self.blind or not degrees.any():
            return np.ones(len(degrees)), np.zeros(len(degrees))
        hub = matrix.surrogate.survey.longest_row * (degrees > 1)
        counts = np.maximum(_PACKING * self.growth.within(degrees / 2)[0], hub)
        if self._layers is not None and len(matrix.offsets) <= 4 * matrix.nnz / matrix.n:
            work = matrix.n * price(scalar=15, vector=counts)
        else:
            work = price(scalar=15 * matrix.n * self.growth.within(np.abs(degrees - 1.0))[1])
        return np.where(degrees, np.minimum(counts, matrix.n), 1), (work + price(calls=1500)) * (
            degrees > 0
        )

    def build(self, degree: int, max_parts: int | None = None) -> Partition | None:
        n, layers = self._matrix.n, None if self.blind else self._layers
        parts: np.ndarray | None = np.zeros(n, np.int32) if self.blind or not degree else None
        delta: np.ndarray | None = np.zeros(1, np.int64)
        if parts is None and layers is not None:
            most = int(_LENIENCE * self.predict(np.array([degree]))[0][0]) + 8
            parts = algorithm1(layers.reach(degree)[0], n, min(most, max_parts or n))
            delta = None if parts is None else layers.deltas([0], degree)[0]
        if parts is None:
            graph, delta = self._matrix.graph, None
            parts = colouring.by_distance(graph.indptr, graph.indices, degree, max_parts)
        if parts is None:
            return None
        return Partition(0 if self.blind else degree, parts, np.bincount(parts), delta)
