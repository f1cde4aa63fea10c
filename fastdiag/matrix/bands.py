"""The diagonals of a matrix as bands, with offsets modulo n."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.matrix.base import Matrix
from fastdiag.runtime import execution
from fastdiag_kernels.matrix import bands as kernel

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
    center: Any = 0.0
    radius: float = 1.0

    @classmethod
    def of_offsets(cls, n: int, offsets: np.ndarray, main: bool) -> "Layout":
        offsets = np.array(offsets, dtype=np.int64)
        cyclic = wrapped(offsets, n)
        others = np.unique(cyclic[offsets != 0])
        bands = np.where(offsets != 0, np.searchsorted(others, cyclic) + 1, 0)
        return cls(n, offsets, np.column_stack([bands, cyclic]), np.append(0, others), main)

    @classmethod
    def of(cls, matrix: Matrix, center: complex, radius: float) -> "Layout":
        center = complex(center) if matrix.is_complex else float(center.real)
        main = bool(matrix.surrogate.survey.main != center)
        return cls.of_offsets(matrix.n, matrix.offsets, main)._replace(center=center, radius=radius)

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
