"""The vectors that f(A) is applied to, in blocks, and how the products make up the answer."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastdiag.core.lazy import cached_property
from fastdiag.matrix.base import Matrix, transposed
from fastdiag.matrix.stored import stored_matrix
from fastdiag.quantities.outcome import magnitudes
from fastdiag.quantities.problem import Problem


class Block(NamedTuple):
    """Some of the caller's vectors, or the rows of some unit vectors and the entries to keep."""

    source: np.ndarray
    picks: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def width(self) -> int:
        return self.source.shape[-1]

    def vectors(self, n: int) -> np.ndarray:
        if self.picks is None:
            return self.source
        units = np.zeros((n, self.width))
        units[self.source, np.arange(self.width)] = 1
        return units

    def read(self, products: np.ndarray) -> np.ndarray:
        return products if self.picks is None else products[self.picks]


class Columns:
    """The `count` vectors of a problem. Entries come from rows or columns, whichever are fewer."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._transposed = False
        self.dtype = np.result_type(problem.matrix.dtype, problem.need.vectors.dtype)
        if not problem.need.listed:
            self.count = problem.need.vectors.shape[1]
            return
        # The scale needs diagonal entries of the rows, so at least one row is among the sources.
        rows, cols = problem.need.lines
        shared = np.intersect1d(rows, cols, assume_unique=True)
        if not len(shared):
            shared, cols = rows[:1], np.union1d(cols, rows[:1])
        self._transposed = len(rows) < len(cols)
        self._sources, diagonal = (rows, rows) if self._transposed else (cols, shared)
        sides = [np.append(side, diagonal) for side in (problem.need.rows, problem.need.cols)]
        within, source = sides[::-1] if self._transposed else sides
        self._order = np.argsort(source, kind="stable")
        self._within = within[self._order]
        self._column = np.searchsorted(self._sources, source[self._order])
        self.count = len(self._sources)

    @cached_property
    def matrix(self) -> Matrix:
        """A, or its transpose where rows are wanted."""
        matrix = self._problem.matrix
        if not self._transposed or (matrix.hermitian and not matrix.is_complex):
            return matrix
        transpose = stored_matrix(matrix.shared(transposed))
        transpose.defect += matrix.defect
        return transpose

    @property
    def memory(self) -> float:
        """Bytes for the answer, and for a copy of A where one may be made."""
        problem = self._problem
        numbers = problem.need.vectors.size * min(self.count, 2) + 6 * len(problem.need.rows)
        size = 16 * len(problem.functions) * numbers
        return float(size + 20 * problem.matrix.nnz * self._transposed)

    def blocks(self, width: int) -> Iterator[Block]:
        for start in range(0, self.count, width):
            if not self._problem.need.listed:
                yield Block(self._problem.need.vectors[:, start : start + width])
                continue
            own = slice(*np.searchsorted(self._column, [start, start + width]))
            picks = self._within[own], self._column[own] - start
            yield Block(self._sources[start : start + width], picks)

    def assemble(self, pieces: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The value and the scale of an `Outcome`, from each block's for each function."""
        first, *rest = pieces
        joined = np.concatenate([first, *rest], axis=-1) if rest else first
        scale = magnitudes(joined)
        if not self._problem.need.listed:
            return joined, scale
        value = np.empty_like(joined)
        value[:, self._order] = joined
        return value[:, : len(self._problem.need.rows)], scale
