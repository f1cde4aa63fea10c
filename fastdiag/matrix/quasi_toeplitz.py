"""The value of `toeplitz_funm`: a matrix that is Toeplitz away from its edges.

That value is a polynomial in a banded Toeplitz matrix. Each diagonal is stored as *runs*: stretches
that repeat one number or block.
"""

import numbers
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from fastdiag.core import require_memory
from fastdiag.core.checks import require_unmasked
from fastdiag.matrix.runs import Runs
from fastdiag.matrix.stored import working_dtype
from fastdiag.matrix.toeplitz import describe


class QuasiToeplitz(LinearOperator):
    """A ``LinearOperator`` that stores each diagonal as runs of repeated values.

    `toeplitz_funm` makes it. Its memory does not depend on n, and nor does the time of
    ``F[i, j]`` and `trace`. The indices are integers, or arrays of them that broadcast.

    A conversion that needs more bytes than `max_memory` raises `LimitError` before it allocates.
    The default is the `max_memory` of the call that made the matrix.

    Examples
    --------
    >>> import fastdiag as fd
    >>> F = fd.toeplitz_funm(fd.Toeplitz({1: 1.0}, 4), "exp").value
    >>> round(float(F[0, 2]), 4), round(float(F.trace()), 4)
    (0.5, 4.0)
    >>> (F @ np.ones(4)).round(4)
    array([2.6667, 2.5   , 2.    , 1.    ])
    """

    __iter__ = None  # or Python would iterate through __getitem__

    def __init__(self, runs: Runs, max_memory: float | None = None) -> None:
        super().__init__(runs.values.dtype, (runs.size, runs.size))
        self._runs = runs
        self._max_memory = max_memory

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple) or len(key) != 2:
            raise TypeError(f"a QuasiToeplitz takes two indices, as in F[i, j], not {key!r}")
        rows, cols = np.broadcast_arrays(*map(self._checked_indices, key))
        return self._runs.entries(rows.ravel(), cols.ravel()).reshape(rows.shape)[()]

    def diagonal(self, k: int = 0) -> np.ndarray:
        """The entries with j - i = k."""
        if not isinstance(k, numbers.Integral):
            raise TypeError(f"k must be an integer, not {k!r}")
        length = max(self.shape[0] - abs(int(k)), 0)
        needed = length * self.dtype.itemsize
        require_memory(f"a diagonal of {length} entries", needed, self._max_memory, "use F[i, j]")
        return self._runs.diagonal(int(k))

    def trace(self) -> Any:
        """The sum of the main diagonal."""
        return self._runs.trace_terms().sum()

    def tocsr(self, *, max_memory: float | None = None) -> sp.csr_array:
        """The matrix as a ``scipy.sparse.csr_array``."""
        return self._runs.tocsr(self._cap(max_memory))

    def todia(self, *, max_memory: float | None = None) -> sp.dia_array:
        """The matrix as a ``scipy.sparse.dia_array``."""
        return self._runs.todia(self._cap(max_memory))

    def toarray(self, *, max_memory: float | None = None) -> np.ndarray:
        """The matrix as a NumPy array."""
        return self._runs.toarray(self._cap(max_memory))

    def __getstate__(self) -> dict[str, object]:
        return {"_runs": self._runs.as_plain(), "_max_memory": self._max_memory}

    def __setstate__(self, state: dict[str, Any]) -> None:
        QuasiToeplitz.__init__(self, Runs.from_plain(state["_runs"]), state["_max_memory"])

    def __repr__(self) -> str:
        return describe("QuasiToeplitz", self._runs)

    def _cap(self, max_memory: float | None) -> float | None:
        """The memory limit of a conversion: its own argument, or else the matrix's default."""
        return self._max_memory if max_memory is None else max_memory

    def _checked_indices(self, given: Any) -> np.ndarray:
        """Row or column indices as int64, checked, with negative ones counted from the end."""
        require_unmasked("index", given)
        indices, n = np.asarray(given), self.shape[0]
        if indices.size and indices.dtype.kind not in "iu":
            raise TypeError(
                f"the indices of a QuasiToeplitz must be integers or arrays of them, not "
                f"{given!r}; use tocsr() for slices"
            )
        for index in (int(indices.min()), int(indices.max())) if indices.size else ():
            if not -n <= index < n:
                raise IndexError(f"the index {index} is out of range: the matrix has {n} rows")
        return indices.astype(np.int64) % max(n, 1)

    def _matmat(self, vectors: Any) -> np.ndarray:
        vectors = vectors.toarray() if sp.issparse(vectors) else np.asarray(vectors)
        working_dtype(vectors.dtype, "the factor of a QuasiToeplitz")
        return self._runs.multiply(vectors)

    _matvec = _matmat

    def _transpose(self) -> "QuasiToeplitz":
        return QuasiToeplitz(self._runs.transpose(), self._max_memory)

    def _adjoint(self) -> "QuasiToeplitz":
        transpose = self._runs.transpose()
        return QuasiToeplitz(Runs(transpose.pattern, transpose.values.conj()), self._max_memory)
