"""What the methods that factorise share: their costs, and the reading of a need from an inverse."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastdiag.approximation.dense import check_promise
from fastdiag.core import Staged, Unsuitable
from fastdiag.core.csr import from_arrays, unit_vectors
from fastdiag.core.options import Options
from fastdiag.factorization import ordering, selection
from fastdiag.factorization.inverse import Answer, Inverse
from fastdiag.factorization.numeric import VECTORS, memory, solve_work
from fastdiag.factorization.symbolic import AssemblyTree
from fastdiag.matrix.base import Matrix
from fastdiag.quantities import Kind, Need, Problem
from fastdiag.quantities.entries import EntryList
from fastdiag.quantities.outcome import weakest
from fastdiag.runtime import cost

REMEDY = "loosen rtol, so that a polynomial or sampling serves"
_WORTH = {"bound": 2, "estimate": 1}
WITH_INVERSION = 2.5  # a factorisation and a selected inversion, over the factorisation alone


def weight(matrix: Matrix, shifted: bool) -> int:
    """The work of a factorisation over that of a real Cholesky's, with a complex shift or not."""
    return _sides(matrix, shifted) * (3 if shifted or matrix.is_complex else 1)


def _sides(matrix: Matrix, shifted: bool) -> int:
    return 1 if matrix.hermitian and not (shifted and matrix.is_complex) else 2


def overhead(matrix: Matrix) -> float:
    """The work around a factorisation."""
    return cost(calls=300, scalar=60 * matrix.n + 10 * matrix.nnz)


def analysed(problem: Problem, times: float) -> Staged[AssemblyTree]:
    """The assembly tree, for a method that takes at least so many `times` its work."""
    if problem.matrix.nnz + problem.matrix.n >= 2**31:
        raise Unsuitable("A has too many entries for its 32-bit indices")
    return ordering.tree_of(problem.matrix.pattern, problem.options.max_work, times)


class Inversion(NamedTuple):
    """The work of one real Cholesky factorisation with all that a need takes from it.

    It holds so many `vectors` at once.
    """

    tree: AssemblyTree
    work: float
    vectors: int

    @classmethod
    def of(cls, need: Need, tree: AssemblyTree, factorised: bool = False) -> "Inversion":
        factorisation = 0.0 if factorised else tree.work
        if isinstance(need, EntryList):
            wider, work = selection.route(tree, need.rows, need.cols, factorised, need.on_pattern)
            return cls(
                wider or tree, work, 8 if wider else 8 + min(2 * VECTORS, *map(len, need.lines))
            )
        if need.on_diagonal:
            return cls(tree, factorisation + (WITH_INVERSION - 1) * tree.work, 8)
        count = need.n if need.kind is Kind.WHOLE else need.vectors.shape[1]
        held = min(count, VECTORS) if need.kind is Kind.WHOLE else count
        return cls(tree, factorisation + 2 * solve_work(tree, 8 + count), 8 + 2 * held)

    def memory(self, matrix: Matrix, shifted: bool, keep: bool = True) -> float:
        """The bytes of the factors, the vectors, and a shifted copy of A with its transpose."""
        itemsize, sides = 16 if shifted or matrix.is_complex else 8, _sides(matrix, shifted)
        copies = sides * (itemsize + 4.0) * (matrix.nnz + matrix.n) if keep else 0.0
        return (
            memory(self.tree, sides * itemsize, keep)
            + copies
            + 5.0 * itemsize * matrix.n * self.vectors
        )


def first_within(answers: Iterable[Answer], atol: float, rtol: float = 0.0) -> Answer:
    """The stopping rule for a part of a larger answer: the first that suffices, or the closest."""
    closest: list[Answer] = []
    for answer in answers:
        if answer.error <= atol or rtol and answer.error <= rtol * np.abs(answer.value).max():
            return answer
        closest = [min([*closest, answer], key=lambda one: one.error / _WORTH[one.kind])]
    return closest[0]


class Reading(NamedTuple):
    """A source for the needs, from an inverse. Each gives ever sharper answers.

    With `twin` it gives the conjugate of each for the inverse at the conjugate shift, of a matrix
    that is real or Hermitian.
    """

    inverse: Inverse
    need: Need
    options: Options
    twin: bool = False

    def answers(self, of_logarithm: bool = False) -> Iterator[Answer]:
        if spectrum := self.options.spectrum:
            defect = self.inverse.system.matrix.defect
            check_promise(spectrum, self.inverse.rayleigh_quotients(), defect)
        return self.inverse.log_modulus() if of_logarithm else self.need.ask(self)

    def entries(self) -> Iterator[Answer]:
        need = self.need
        rows, cols = (need.cols, need.rows) if self.twin else (need.rows, need.cols)
        inside = isinstance(need, EntryList) and need.on_pattern
        if inverse := selection.holding(self.inverse, rows, cols, self.options.max_work, inside):
            return inverse.selected(rows, cols, need.kind is Kind.TRACE)
        return self.inverse.by_columns(rows, cols)

    def trace(self) -> Iterator[Answer]:
        return self.entries()

    def diagonal(self) -> Iterator[Answer]:
        return self.entries()

    def products(self) -> Iterator[Answer]:
        vectors = self.need.vectors.conj() if self.twin else self.need.vectors
        return self.inverse.products(vectors, self.twin and self.inverse.system.matrix.is_complex)

    def whole(self) -> Iterator[Answer]:
        """Blocks of columns, each of which is refined on its own."""
        n, options, found = self.need.n, self.options, []
        array = np.empty((n, n), self.inverse.numeric.dtype)
        for first in range(0, n, VECTORS):
            answers = self.inverse.products(unit_vectors(n, np.arange(n)[first:][:VECTORS]))
            answer = first_within(answers, options.atol, options.rtol)
            array[:, first : first + VECTORS] = answer.value
            found.append(answer[1:])
        columns, starts = (
            np.tile(np.arange(n, dtype=np.int32), n),
            n * np.arange(n + 1, dtype=np.int64),
        )
        (whole := from_arrays(array.ravel(), columns, starts)).eliminate_zeros()
        yield Answer(whole, max(error for error, _ in found), weakest(kind for _, kind in found))
