"""The rows of a matrix in clusters of near neighbours, and the matrix in that order."""

import weakref

import numpy as np
import scipy.sparse as sp

from fastdiag.core.lazy import cached_property
from fastdiag.matrix.base import Matrix, frozen
from fastdiag.runtime import execution
from fastdiag_kernels import neighbourhoods as kernel

_CLUSTER_BYTES = 128  # one number for each row of a cluster
_ENTRIES_PER_CHUNK = 2**19
_CACHED_ENTRIES = 2**18


class Clusters:
    """Use ``matrix.shared(Clusters)``, so that the passes over A are made once."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = weakref.proxy(matrix)  # a cycle would keep the arrays alive
        self.size = _CLUSTER_BYTES // matrix.dtype.itemsize
        # Whether neighbours lie so far apart in memory that renumbering pays.
        self.scattered = matrix.nnz > _CACHED_ENTRIES and 20 * len(matrix.offsets) > matrix.n

    @cached_property
    def transposed(self) -> sp.csr_array:
        """A^T, with stored zeros that make its pattern symmetric."""
        matrix = self._matrix
        if matrix.hermitian:
            return frozen(matrix.csr.conj()) if matrix.is_complex else matrix.csr
        coo = matrix.csr.tocoo()
        places = np.append(coo.col, coo.row), np.append(coo.row, coo.col)
        data = np.append(coo.data, np.zeros_like(coo.data))
        return frozen(sp.csr_array((data, places), coo.shape))

    @cached_property
    def order(self) -> np.ndarray:
        """All rows, cluster by cluster."""
        order = np.empty(self._matrix.n, np.int64)
        kernel.clusters(self.transposed.indptr, self.transposed.indices, self.size, order)
        return order

    @cached_property
    def renumbered(self) -> sp.csr_array:
        """`transposed` with its rows and columns in `order`. The columns are not sorted."""
        old, order = self.transposed, self.order
        numbers, indptr = np.empty(len(order), old.indices.dtype), np.zeros_like(old.indptr)
        numbers[order] = np.arange(len(order))
        np.cumsum(np.diff(old.indptr)[order], out=indptr[1:])
        new = indptr, np.empty_like(old.indices), np.empty_like(old.data)
        pieces = execution.ranges(len(order), old.nnz // _ENTRIES_PER_CHUNK)
        tasks = [((old.indptr, old.indices, old.data), order, numbers, new, *p) for p in pieces]
        list(execution.on_threads(kernel.renumber, tasks))
        return frozen(sp.csr_array(new[::-1], old.shape))
