"""The vectors that f(A) is applied to, in blocks, and how their products make up the answer.

For f(A) b they are the columns of b. For listed entries they are unit vectors: f(A) e_j gives the
entries of column j, and f(A^T) e_i those of row i.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastdiag.core import cached_property
from fastdiag.core.csr import unit_vectors
from fastdiag.matrix.base import Matrix, transposed
from fastdiag.matrix.stored import stored_matrix
from fastdiag.quantities import Kind, Problem


class Block(NamedTuple):
    """Some of the vectors, and what to keep of their products with f(A).

    Attributes
    ----------
    source
        Columns of b, of shape (n, width); or, with `picks`, the indices j of unit vectors e_j.
    picks
        The rows and the columns of the wanted entries in the (n, width) array of products.
    """

    source: np.ndarray
    picks: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def width(self) -> int:
        return self.source.shape[-1]

    def vectors(self, n: int) -> np.ndarray:
        return self.source if self.picks is None else unit_vectors(n, self.source)

    def read(self, products: np.ndarray) -> np.ndarray:
        """The wanted part of the products of f(A) with these vectors."""
        return products if self.picks is None else products[self.picks]


class Columns:
    """The `count` vectors of a problem, whose products with A have this `dtype`.

    Listed entries come from the rows or from the columns of f(A), whichever are fewer.
    """

    def __init__(self, problem: Problem) -> None:
        self._matrix, self._need = problem.matrix, problem.need
        self._functions = len(problem.functions)
        self.dtype = np.result_type(problem.matrix.dtype, problem.need.vectors.dtype)
        # `need` says what is wanted. Its `lines` are the distinct rows and columns that it lists.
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
        # Several products are held twice, as pieces and joined. A listed entry also has indices.
        # Each number is counted as complex.
        numbers = self._need.vectors.size * min(self.count, 2) + 6 * len(self._need.rows)
        return 16.0 * self._functions * numbers

    @cached_property
    def _order(self) -> np.ndarray:
        """The permutation that sorts the listed entries by the unit vector that gives them."""
        return np.argsort(self._need.rows if self._transposed else self._need.cols, kind="stable")

    def blocks(self, width: int) -> Iterator[Block]:
        """Yield the vectors in order, `width` at a time."""
        need, starts = self._need, range(0, self.count, width)
        if not self._listed:
            yield from (Block(need.vectors[:, start : start + width]) for start in starts)
            return
        sides = (need.rows, need.cols) if self._transposed else (need.cols, need.rows)
        sources = need.lines[0] if self._transposed else need.lines[1]
        column, row = np.searchsorted(sources, sides[0][self._order]), sides[1][self._order]
        for start in starts:
            picked = slice(*np.searchsorted(column, [start, start + width]))
            yield Block(sources[start : start + width], (row[picked], column[picked] - start))

    def assemble(self, pieces: Iterable[np.ndarray]) -> np.ndarray:
        """The value of an `Outcome`, from one piece for each block, with functions on axis 0."""
        first, *rest = pieces
        joined = np.concatenate([first, *rest], axis=-1) if rest else first
        return joined[:, np.argsort(self._order)] if self._listed else joined
