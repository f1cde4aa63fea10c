"""The diagonals of a matrix as bands, with offsets modulo n."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.matrix.base import Matrix
from fastdiag.runtime import execution
from fastdiag_kernels import bands as kernel

_ENTRIES_PER_CHUNK = 2**20


def wrapped(offsets: np.ndarray, n: int) -> np.ndarray:
    """The same offsets modulo n, above -n/2 and up to n/2."""
    return (offsets + (n - 1) // 2) % n - (n - 1) // 2


class Layout(NamedTuple):
    """The bands of B = (A - center) / radius.

    Attributes
    ----------
    offsets, routes
        ND(A), and for each its band and that band's shift.
    shifts
        The offset of each band. The first is 0.
    main
        Whether that first band has entries.
    """

    n: int
    offsets: np.ndarray
    routes: np.ndarray
    shifts: np.ndarray
    main: bool
    center: Any
    radius: float

    @classmethod
    def of(cls, matrix: Matrix, center: complex, radius: float) -> "Layout":
        offsets = np.array(matrix.offsets, dtype=np.int64)
        cyclic = wrapped(offsets, matrix.n)
        others = np.unique(cyclic[offsets != 0])
        routes = np.column_stack([(np.searchsorted(others, cyclic) + 1) * (offsets != 0), cyclic])
        center = complex(center) if matrix.is_complex else float(center.real)
        main = bool(matrix.surrogate.survey.main != center)
        return cls(matrix.n, offsets, routes, np.append(0, others), main, center, radius)

    def bands(self, csr: sp.csr_array, first: int, width: int) -> np.ndarray:
        """The columns from `first` on."""
        bands = np.zeros((len(self.shifts), width), csr.dtype)
        arrays = csr.indptr, csr.indices, csr.data, self.offsets, self.routes
        kernel.fill(*arrays, first, self.center, 1 / self.radius, bands)
        return bands

    def largest(self, csr: sp.csr_array) -> np.ndarray:
        """A bound on the magnitudes in each band."""
        pieces = execution.ranges(self.n, csr.nnz // _ENTRIES_PER_CHUNK)
        sizes = np.zeros((len(pieces), len(self.offsets) + 1))
        arrays = csr.indptr, csr.indices, csr.data, self.offsets, self.center
        tasks = [(*arrays, *rows, out) for rows, out in zip(pieces, sizes, strict=True)]
        list(execution.on_threads(kernel.largest, tasks))
        bounds = np.zeros(len(self.shifts))
        np.maximum.at(bounds, np.append(self.routes[:, 0], 0), sizes.max(axis=0))
        return bounds / self.radius
