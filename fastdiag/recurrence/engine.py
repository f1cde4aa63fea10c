"""One matrix on one enclosure, laid out for the kernels, and the runs on a vector."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation.polynomial import polynomial_times, shifted
from fastdiag.matrix.base import Matrix
from fastdiag.recurrence import matrix_powers
from fastdiag.runtime import execution, threads
from fastdiag.runtime.blas import gemm_address
from fastdiag.runtime.costs import cost
from fastdiag.runtime.lanes import aligned_zeros
from fastdiag.spectrum.enclosure import Enclosure
from fastdiag_kernels.matrix import blocked_diagonals as striping
from fastdiag_kernels.polynomial import recurrence as kernel

_FILL = 3.5  # numbers in the stripes over those in A, up to which they beat CSR
_DISTINCT = 1.3  # the same for those that are stored
SHORT = 1024  # rows, below which a call for each vector costs more than stripes save
_ENTRIES_PER_CHUNK = 2**19
_WORTH_SPLITTING = 2e5  # entries, in one step that threads share
_NEAR_CACHE, _FAR_CACHE = 2**19, 2**22  # bytes that one core can count on
_DEEP, _DEEPEST = 12, 48  # steps in one pass
_HEIGHT = 96  # blocks that a step takes before the next follows
_MOST_UPDATES = 2**28  # of entries in one call, so that Ctrl-C is heard
_MOST_HELD, _GROUP, _ROWS_PER_TASK = 256, 32, 2**14  # terms, sums and rows of one combination


def step_work(matrix: Matrix, vectors: int) -> float:
    """The cost of one step on so many vectors of A's dtype."""
    if not matrix.has_entries:
        return vectors * (matrix.product_work + cost(calls=10))
    if matrix.pattern.is_regular and (vectors == 1 or matrix.n >= SHORT):
        one = cost(stripes=len(matrix.offsets) * matrix.n, streamed=3 * matrix.n)
        passes = float(vectors)
    else:
        one = cost(gathers=matrix.nnz, streamed=20 * matrix.n)
        passes = min(vectors, 3 * -(-vectors // 8))
    threads_used = 1 if matrix.nnz * vectors < _WORTH_SPLITTING else 2
    return cost(calls=0.1) + 2 / threads_used * passes * matrix.real_terms * one


def setup_work(matrix: Matrix) -> float:
    return cost(calls=100, scalar=6 * matrix.nnz + 20 * matrix.n)


def memory(matrix: Matrix) -> float:
    """Of the layout, without the vectors."""
    if not matrix.has_entries:
        return 6.0 * matrix.dtype.itemsize * matrix.n
    numbers = min((len(matrix.offsets) + 1) * matrix.n, _DISTINCT * (matrix.nnz + matrix.n))
    return (matrix.dtype.itemsize + 4.0) * numbers + 20.0 * matrix.nnz * (not matrix.stored)


def held_terms(functions: int, degree: int) -> int:
    """How many terms a run keeps."""
    return 2 if functions == 1 else max(min(degree + 1, 8 + 2 * functions, _MOST_HELD), 2)


class Recurrence:
    """The terms F_k(B) v. Each row is computed on its own, so tiles and threads change no bit."""

    def __init__(self, matrix: Matrix, enclosure: Enclosure) -> None:
        csr, self.enclosure, self.n, self.dtype = matrix.csr, enclosure, matrix.n, matrix.dtype
        self._width, self._entries = striping.BYTES // csr.dtype.itemsize, csr.nnz + matrix.n
        self._blocks = -(-self.n // self._width)
        self._csr = csr.indptr, csr.indices, csr.data
        self._shift = csr.dtype.type(enclosure.center), 1 / float(enclosure.capacity)
        self._stripes, reach = self._striped(csr, len(matrix.offsets) + (0 not in matrix.offsets))
        self.striped = bool(len(self._stripes.spans))
        if not self.striped:
            sizes = np.abs(matrix.offsets)
            reach = int(np.minimum(sizes, self.n + self._width - sizes).max(initial=0))
        self._lag = reach // self._width + 1

    def _striped(self, csr: sp.csr_array, diagonals: int) -> tuple[striping.Stripes, int]:
        """With no blocks if they would be too empty."""
        width, count = self._width, csr.nnz // _ENTRIES_PER_CHUNK
        edges = np.array([0, *(stop for _, stop in execution.ranges(self._blocks, count))])
        rows = np.minimum(edges * width, self.n)
        rooms = np.outer([_FILL, _DISTINCT], np.diff(csr.indptr[rows] + rows)) / width + 64
        rooms = np.minimum(rooms.astype(int), diagonals * np.diff(edges) + 1)
        pieces, pool = np.cumsum(np.insert(rooms, 0, 0, axis=1), axis=1)
        if pool[-1] * width < 2**31 - 2 * width:
            stripes = striping.Stripes(
                np.empty((self._blocks, 2), np.int32),
                np.empty((pieces[-1], 2), np.int32),
                aligned_zeros(pool[-1] * width, self.dtype),
            )
            limits = np.array([edges, pieces, pool * width])
            tasks = [(limits[:, k : k + 2].copy(),) for k in range(len(edges) - 1)]
            build = functools.partial(striping.build, self._csr, *self._shift, stripes)
            reaches = list(execution.on_threads(build, tasks))
            if min(reaches) >= 0:
                return stripes, max(reaches)
        none = np.zeros((0, 2), np.int32)
        return striping.Stripes(none, none, np.zeros(0, self.dtype)), 0

    def _run(
        self,
        advance: Callable[..., None],
        terms: np.ndarray,
        sums: kernel.Sums,
        steps: range,
        split: bool = True,
    ) -> None:
        vectors = terms[0].size // self.n or 1
        parts = threads.count() if split and self._entries * vectors >= _WORTH_SPLITTING else 1
        block = striping.BYTES * (5 * vectors + 1.5 * self._entries / self.n * (not self.striped))
        lag = 0 if parts == 1 and self._blocks * block <= _NEAR_CACHE else self._lag
        near, far = (int(size / block / max(lag, 1)) for size in (_NEAR_CACHE, _FAR_CACHE))
        depth = near if near >= _DEEP else min(far, _DEEPEST)
        most = max(_MOST_UPDATES * parts // (self._entries * vectors), 1)
        weights = self.enclosure.recurrence_coefficients(steps.stop)
        matrix = kernel.Steps(self._csr, self._stripes, *self._shift, weights)

        def take(front: np.ndarray) -> None:
            height = _HEIGHT if front[:, 3].any() else self._blocks
            advance(matrix, terms, sums, front, height, (0,) * self._width)

        with threads.limit(parts), execution.crew() as each:
            for fronts in matrix_powers.rounds(self._blocks, steps, lag, min(depth, most), parts):
                each(take, [(front,) for front in fronts])
                execution.checkpoint()

    def _ring(self, vector: np.ndarray, count: int) -> np.ndarray:
        length = (self._blocks + 2) * self._width
        length += self._width * (self._blocks % 32 in (0, 29, 30, 31)) * 8  # in step with no cache
        terms = aligned_zeros(count * length, self.dtype).reshape(count, length)
        terms[0, self._width : self._width + self.n] = vector
        return terms

    def _parts(self, vector: np.ndarray) -> Iterator[tuple[np.ndarray, complex]]:
        """A real matrix takes the two parts of a complex vector one after the other."""
        if self.dtype.kind == "c" or vector.dtype.kind != "c":
            yield vector, 1
        else:
            yield from (
                (one, unit) for one, unit in [(vector.real, 1), (vector.imag, 1j)] if one.any()
            )

    def _planes(self, coefficients: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """With a new last axis, which has the two parts if the sum is complex and A is not."""
        return np.ascontiguousarray(coefficients, dtype)[..., None].view(self.dtype)

    def _sums(self, coefficients: np.ndarray | None = None, *rest: np.ndarray) -> kernel.Sums:
        none = np.zeros((0, 0), self.dtype), np.zeros((0, 0, 0), self.dtype), np.zeros((0, 2))
        given = () if coefficients is None else (coefficients, *rest)
        return kernel.Sums(*given, *none[len(given) :])

    def series(self, vector: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The sum of ``coefficients[k] F_k(B) vector``."""
        dtype, width = np.result_type(self.dtype, vector, coefficients), self._width
        total = aligned_zeros(self._blocks * width, dtype)
        totals = total.view(self.dtype).reshape(self._blocks, -1, width)
        for part, unit in self._parts(vector):
            planes, terms = self._planes(unit * coefficients, dtype), self._ring(part, 2)
            kernel.begin(terms[0, width:], planes[0], totals)
            self._run(kernel.advance, terms, self._sums(planes[1:], totals), range(len(planes) - 1))
            del terms
        if dtype != self.dtype:
            kernel.interleave(totals)
        return total[: self.n]

    def block_series(self, vectors: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The same for the columns of an array."""
        if self.striped and self.n >= SHORT:
            return np.column_stack([self.series(vector, coefficients) for vector in vectors.T])
        if vectors.dtype.kind == "c" and self.dtype.kind != "c":
            both = self._by_groups(np.hstack([vectors.real, vectors.imag]), coefficients)
            return both[:, : vectors.shape[1]] + 1j * both[:, vectors.shape[1] :]
        return self._by_groups(vectors, coefficients)

    def _by_groups(self, vectors: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The columns share each load of A."""
        count, group = vectors.shape[1], len(kernel.GROUP)
        shape = 2, self.n, -(-count // group) * group
        terms = aligned_zeros(math.prod(shape), self.dtype).reshape(shape)
        terms[0, :, :count] = vectors
        planes = self._planes(coefficients, np.result_type(self.dtype, coefficients))
        totals = np.multiply.outer(planes[0], terms[0])
        self._run(
            kernel.advance_block, terms, self._sums(planes[1:], totals), range(len(planes) - 1)
        )
        return (totals[0] if len(totals) == 1 else totals[0] + 1j * totals[1])[:, :count]

    def many_series(
        self, vector: np.ndarray, coefficients: np.ndarray, rows: np.ndarray | None = None
    ) -> np.ndarray:
        """One sum for each row of coefficients, in all rows or in these.

        GEMM adds a ring of terms to all sums at once, but for those whose coefficients have ended.
        """
        dtype, (count, length) = (
            np.result_type(self.dtype, vector, coefficients),
            coefficients.shape,
        )
        total = np.zeros((count, self.n if rows is None else len(rows)), dtype)
        held, begun = held_terms(max(count, 2), length - 1), np.zeros(count, bool)
        for part, unit in self._parts(vector):
            planes = self._planes(unit * coefficients, dtype).transpose(0, 2, 1)
            ring = self._ring(part, held)
            for first in range(0, length, held):
                steps = range(max(first - 1, 0), min(first + held, length) - 1)
                self._run(kernel.advance, ring, self._sums(), steps)
                terms = ring if rows is None else ring.take(rows + self._width, axis=1)
                self._combine(planes[:, :, first : first + held], terms, total, begun)
        return total

    def _combine(
        self, factors: np.ndarray, terms: np.ndarray, total: np.ndarray, begun: np.ndarray
    ) -> None:
        """Add to each group of sums the terms up to its last. `begun` says which hold anything."""
        (count, size), tasks = total.shape, []
        skip = self._width * (terms.shape[1] > size)
        for some in itertools.starmap(slice, execution.ranges(count, count // _GROUP)):
            if len(live := np.flatnonzero(factors[some].any(axis=(0, 1)))):
                own = factors[some, :, : live[-1] + 1].copy()
                arrays, fresh = (
                    (own, terms, total[some, :, None].view(self.dtype)),
                    not begun[some].any(),
                )
                pieces = execution.ranges(size, size // _ROWS_PER_TASK)
                tasks += [(*arrays, (skip, *piece), fresh) for piece in pieces]
                begun[some] = True
        list(
            execution.on_threads(functools.partial(kernel.combine, gemm_address(self.dtype)), tasks)
        )

    def moments(self, vector: np.ndarray, degree: int) -> np.ndarray:
        """<v, T_k(B) v> up to the degree, for a Hermitian A and a real v. A step gives two.

        One thread takes a vector, so that the order of each sum follows from A alone.
        """
        steps, first = (degree + 1) // 2, float(vector @ vector)
        sums = self._sums()._replace(products=np.zeros((steps, 2)))
        self._run(kernel.advance, self._ring(vector, 2), sums, range(steps), split=False)
        return _doubled(first, sums.products, degree)


class OperatorRecurrence(NamedTuple):
    """The same runs for a matrix that shows no entries, by its own products."""

    matrix: Matrix
    enclosure: Enclosure

    @property
    def n(self) -> int:
        return self.matrix.n

    def block_series(self, vectors: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return polynomial_times(self.enclosure, coefficients[None], self.matrix, vectors)[0]

    def moments(self, vector: np.ndarray, degree: int) -> np.ndarray:
        product, steps = shifted(self.matrix, self.enclosure.center), range((degree + 3) // 2)
        pairs = itertools.islice(self.enclosure.terms(product, (0.0, vector), steps), 1, None)
        products = [[np.vdot(one, pair[1]).real for one in pair] for pair in pairs]
        return _doubled(float(vector @ vector), np.reshape(products, (-1, 2)), degree)


def recurrence_for(matrix: Matrix, enclosure: Enclosure) -> Recurrence | OperatorRecurrence:
    return (Recurrence if matrix.has_entries else OperatorRecurrence)(matrix, enclosure)


def _doubled(first: float, products: np.ndarray, degree: int) -> np.ndarray:
    """The moments from <v, v>, and from <v_k-1, v_k> and <v_k, v_k> for each step k.

    The terms v_k are twice Chebyshev's, but for the first, and T_2k = 2 T_k^2 - 1.
    """
    found = products / 2
    if len(found):
        found -= [found[0, 0], first]
        found[0, 0] = products[0, 0] / 2
    return np.append(first, found)[: degree + 1]
