"""Run-length encoded diagonals: the storage of a block Toeplitz matrix T and of f(T).

The matrix has n by n blocks. A *run* is a stretch of a block diagonal that repeats one b by b
block. T has one run on each diagonal, and a polynomial in T has more, near its edges. The storage
does not grow with n.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fastdiag.core import MAX_ROWS, LimitError, require_memory
from fastdiag.runtime import cost, execution
from fastdiag_kernels.matrix import runs as kernel

_REMEDY = "use it without a conversion"


@dataclass(frozen=True, eq=False)
class RunPattern:
    """The positions of the runs in a matrix of n by n blocks. All indices count blocks.

    Attributes
    ----------
    offsets
        The sorted offsets j - i of the stored diagonals.
    pointers
        The runs of diagonal d are ``range(pointers[d], pointers[d + 1])``.
    starts
        The first block row of each run. A diagonal's runs are sorted and cover it.
    """

    n: int
    offsets: np.ndarray
    pointers: np.ndarray
    starts: np.ndarray

    @classmethod
    def constant(cls, n: int, offsets: np.ndarray) -> "RunPattern":
        """The pattern of a Toeplitz matrix, with one run on each diagonal."""
        return cls(n, offsets, np.arange(len(offsets) + 1, dtype=np.int64), np.maximum(-offsets, 0))

    @property
    def run_offsets(self) -> np.ndarray:
        """The offset of each run's diagonal."""
        return np.repeat(self.offsets, np.diff(self.pointers))

    @property
    def stops(self) -> np.ndarray:
        """The block row after each run."""
        stops = np.empty_like(self.starts)
        stops[:-1] = self.starts[1:]
        stops[self.pointers[1:] - 1] = self.n - np.maximum(self.offsets, 0)
        return stops

    def locate(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The run that holds each block (rows, cols), or -1 if its diagonal is not stored."""
        runs = np.empty(len(rows), np.int64)
        kernel.locate(self.offsets, self.pointers, self.starts, rows, cols, runs)
        return runs

    def diagonal(self, offset: int) -> tuple[slice, np.ndarray]:
        """The runs of the diagonal with this offset, and their lengths. Both may be empty."""
        d = np.searchsorted(self.offsets, offset)
        if d == len(self.offsets) or self.offsets[d] != offset:
            return slice(0), np.zeros(0, np.int64)
        runs = slice(self.pointers[d], self.pointers[d + 1])
        return runs, np.diff(self.starts[runs], append=self.n - max(offset, 0))


@dataclass(frozen=True, eq=False)
class Runs:
    """A matrix given by a `RunPattern` and by `values`, of shape (runs, b, b): each run's block.

    Unlike those of the pattern, its indices and offsets count scalar rows and columns.
    """

    pattern: RunPattern
    values: np.ndarray

    def as_plain(self) -> tuple[int | np.ndarray, ...]:
        """The pattern's fields and then the values, so that a pickle names no private class."""
        return *vars(self.pattern).values(), self.values

    @classmethod
    def from_plain(cls, plain: "tuple | Runs") -> "Runs":
        """The inverse of `as_plain`. It also takes a `Runs`, which pickles of format 1 hold."""
        return plain if isinstance(plain, Runs) else cls(RunPattern(*plain[:-1]), plain[-1])

    @property
    def block(self) -> int:
        """b, the number of rows in a block."""
        return self.values.shape[1]

    @property
    def size(self) -> int:
        """n b, the number of rows of the matrix."""
        return self.pattern.n * self.block

    @property
    def nnz(self) -> int:
        lengths = self.pattern.stops - self.pattern.starts
        return int(lengths.astype(float) @ np.count_nonzero(self.values, axis=(1, 2)))

    def entries(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The entries ``(rows[t], cols[t])``, which are 0 off the stored diagonals."""
        b = self.block
        runs = self.pattern.locate(rows // b, cols // b)
        stored, entries = runs >= 0, np.zeros(len(rows), self.values.dtype)
        entries[stored] = self.values[runs[stored], rows[stored] % b, cols[stored] % b]
        return entries

    def trace_terms(self) -> np.ndarray:
        """Terms that add up to the trace: each run's diagonal entries times its length.

        Each carries the rounding error of one product.
        """
        runs, lengths = self.pattern.diagonal(0)
        return (self.values[runs].diagonal(axis1=1, axis2=2) * lengths[:, None]).ravel()

    def diagonal(self, k: int) -> np.ndarray:
        """The entries with j - i = k. Row a of each block gives every b-th of them."""
        b, length = self.block, max(self.size - abs(k), 0)
        diagonal = np.zeros(length, self.values.dtype)
        for a in range(b if length else 0):
            offset, c = divmod(a + k, b)
            runs, lengths = self.pattern.diagonal(offset)
            entries = np.repeat(self.values[runs, a, c], lengths)
            if len(entries) == length:
                return entries
            first = max(-offset, 0) * b + a - max(-k, 0)
            diagonal[first::b][: len(entries)] = entries
        return diagonal

    def transpose(self) -> "Runs":
        old = self.pattern
        offsets = old.run_offsets
        order = np.argsort(-offsets, kind="stable")
        pointers = len(offsets) - old.pointers[::-1]
        pattern = RunPattern(old.n, -old.offsets[::-1], pointers, (old.starts + offsets)[order])
        return Runs(pattern, np.ascontiguousarray(self.values[order].transpose(0, 2, 1)))

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        """A new array that holds the product with one vector or a block of them."""
        dtype = complex if np.iscomplexobj(self.values) or np.iscomplexobj(vectors) else float
        flat = np.ascontiguousarray(vectors, dtype).reshape(-1)
        flat.flags.writeable = False  # one compiled kernel then serves read-only input too
        images, pattern = np.zeros(len(flat), dtype), self.pattern
        arrays = pattern.offsets, pattern.pointers, pattern.starts, np.asarray(self.values, dtype)
        chunks = execution.chunk_count(cost(diagonals=len(flat) * self.block * len(arrays[0])))
        ranges = execution.ranges(pattern.n, chunks) if len(flat) else []
        tasks = [(*arrays, pattern.n, flat, images, *rows) for rows in ranges]
        list(execution.on_threads(kernel.multiply, tasks))
        return images.reshape(vectors.shape)

    def tocsr(self, max_memory: float | None, remedy: str = _REMEDY) -> sp.csr_array:
        """The matrix in CSR, sorted and free of zeros.

        If that exceeds `max_memory` bytes or MAX_ROWS rows, a `LimitError` suggests `remedy`.
        """
        pattern, size, nnz = self.pattern, self.size, self.nnz
        index = np.dtype(np.int32 if nnz < 2**31 else np.int64)
        needed = nnz * (self.values.itemsize + index.itemsize) + (size + 1) * index.itemsize
        require_memory(f"a CSR matrix with {nnz} entries", needed, max_memory, remedy)
        if size > MAX_ROWS:
            raise LimitError(f"a stored matrix may have {MAX_ROWS} rows, not {size}; {remedy}.")
        # Between two cuts no run starts or stops, so each block row is a shift of the one above.
        cuts = np.unique(np.concatenate([[0, pattern.n], pattern.starts, pattern.stops]))
        indptr, indices = np.empty(size + 1, index), np.empty(nnz, index)
        data = np.empty(nnz, self.values.dtype)
        runs = pattern.offsets, pattern.pointers, pattern.starts, self.values
        kernel.fill_csr(*runs, cuts, indptr, indices, data)
        csr = sp.csr_array((data, indices, indptr), shape=(size, size))
        csr.has_canonical_format = True
        return csr

    def todia(self, max_memory: float | None) -> sp.dia_array:
        offsets, size = self.scalar_offsets(), self.size
        needed = (len(offsets) + 1) * size * self.values.itemsize
        require_memory(f"a DIA matrix with {len(offsets)} diagonals", needed, max_memory, _REMEDY)
        data = np.zeros((len(offsets), size), self.values.dtype)
        for row, k in zip(data, offsets.tolist(), strict=True):
            row[max(k, 0) : size + min(k, 0)] = self.diagonal(k)
        return sp.dia_array((data, offsets), shape=(size, size))

    def toarray(self, max_memory: float | None) -> np.ndarray:
        needed = self.size**2 * self.values.itemsize + self.nnz * (self.values.itemsize + 4)
        require_memory(f"a dense array with {self.size} rows", needed, max_memory, _REMEDY)
        return self.tocsr(np.inf).toarray()

    def scalar_offsets(self) -> np.ndarray:
        """The offsets j - i of the nonzero entries, sorted."""
        run, a, c = np.nonzero(self.values)
        return np.unique(self.pattern.run_offsets[run] * self.block + c - a)
