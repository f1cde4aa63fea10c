"""CSR matrices from arrays that are known to be valid, without scipy's scans and copies."""

import numpy as np
import scipy.sparse as sp

_EMPTY = sp.csr_array((1, 1))


def from_arrays(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray) -> sp.csr_array:
    """The square matrix on these arrays, with 32-bit indices where those suffice."""
    result, n = object.__new__(sp.csr_array), len(indptr) - 1
    index = np.int32 if indptr[-1] < 2**31 else np.int64
    arrays = {"indices": np.asarray(indices, index), "indptr": np.asarray(indptr, index)}
    vars(result).update(vars(_EMPTY), _shape=(n, n), data=data, **arrays)
    return result


def with_data(csr: sp.csr_array, data: np.ndarray) -> sp.csr_array:
    """The matrix with the pattern of `csr` and these values."""
    return from_arrays(data, csr.indices, csr.indptr)


def frozen(csr: sp.csr_array) -> sp.csr_array:
    """The same matrix behind read-only views, so that one compiled kernel serves all callers."""
    result, count = with_data(csr, csr.data), int(csr.indptr[-1])
    for name, stop in ("data", count), ("indices", count), ("indptr", None):
        array = np.ascontiguousarray(getattr(result, name))
        view = (array if array.flags.aligned else array.copy())[:stop]
        view.setflags(write=False)
        setattr(result, name, view)
    return result


def row_indices(csr: sp.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(csr.shape[0], dtype=csr.indices.dtype), np.diff(csr.indptr))


def unit_vectors(n: int, rows: np.ndarray) -> np.ndarray:
    """These columns of the identity matrix, as a dense array."""
    units = np.zeros((n, len(rows)))
    units[rows, np.arange(len(rows))] = 1
    return units
