"""The vectors that f(A) is applied to, in blocks, and how the products make up the answer."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastdiag.core import cached_property
from fastdiag.core.csr import unit_vectors
from fastdiag.matrix.base import Matrix, transposed
from fastdiag.matrix.stored import stored_matrix
from fastdiag.quantities import Kind, Problem


class Block(NamedTuple):
    """Some of the caller's vectors, or the rows of some unit vectors and the entries to keep."""

    source: np.ndarray
    picks: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def width(self) -> int:
        return self.source.shape[-1]

    def vectors(self, n: int) -> np.ndarray:
        return self.source if self.picks is None else unit_vectors(n, self.source)

    def read(self, products: np.ndarray) -> np.ndarray:
        return products if self.picks is None else products[self.picks]


class Columns:
    """The `count` vectors of a problem. Entries come from rows or columns, whichever are fewer."""

    def __init__(self, problem: Problem) -> None:
        self._matrix, self._need, self._functions = (
            problem.matrix,
            problem.need,
            len(problem.functions),
        )
        self.dtype = np.result_type(problem.matrix.dtype, problem.need.vectors.dtype)
        self._listed, lines = problem.need.kind is Kind.ENTRIES, problem.need.lines
        self._transposed = len(lines[0]) < len(lines[1])
        self.count = min(map(len, lines)) if self._listed else problem.need.vectors.shape[1]

    @cached_property
    def matrix(self) -> Matrix:
        """A, or its transpose where rows are wanted."""
        matrix = self._matrix
        if not self._transposed or (matrix.hermitian and not matrix.is_complex):
            return matrix
        transpose = stored_matrix(matrix.derived(transposed), matrix.memory)
        transpose.defect += matrix.defect
        return transpose

    @property
    def memory(self) -> float:
        """The bytes of the answer, and of the pieces from which it is put together."""
        numbers = self._need.vectors.size * min(self.count, 2) + 6 * len(self._need.rows)
        return 16.0 * self._functions * numbers

    @cached_property
    def _order(self) -> np.ndarray:
        """The entries, sorted by the unit vector that gives them."""
        return np.argsort(self._need.rows if self._transposed else self._need.cols, kind="stable")

    def blocks(self, width: int) -> Iterator[Block]:
        need, starts = self._need, range(0, self.count, width)
        if not self._listed:
            yield from (Block(need.vectors[:, start : start + width]) for start in starts)
            return
        sides = (need.rows, need.cols) if self._transposed else (need.cols, need.rows)
        sources = need.lines[0] if self._transposed else need.lines[1]
        column, within = np.searchsorted(sources, sides[0][self._order]), sides[1][self._order]
        for start in starts:
            own = slice(*np.searchsorted(column, [start, start + width]))
            yield Block(sources[start : start + width], (within[own], column[own] - start))

    def assemble(self, pieces: Iterable[np.ndarray]) -> np.ndarray:
        """The value of an `Outcome`, from each block's for each function."""
        first, *rest = pieces
        joined = np.concatenate([first, *rest], axis=-1) if rest else first
        return joined[:, np.argsort(self._order)] if self._listed else joined
