"""Storage by diagonals (DIA) of a shifted and scaled sparse matrix.

A *band* is a diagonal whose offset j - i is taken modulo n. So the corner entries of a periodic
boundary condition join the diagonals that they continue, and add no bands.

The matrix is B = (A - center I) / capacity, for an n by n A. The capacity of an ellipse about the
spectrum is the mean of its semi-axes, so an interval is mapped to one of length 4.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.matrix.base import Matrix
from fastdiag.runtime import execution
from fastdiag_kernels.matrix import bands as kernel

_ENTRIES_PER_CHUNK = 2**20  # tuned: the entries of A that one task scans


def wrapped(offsets: np.ndarray, n: int) -> np.ndarray:
    """The offsets reduced modulo n to the range (-n/2, n/2]."""
    return (offsets + (n - 1) // 2) % n - (n - 1) // 2


class Layout(NamedTuple):
    """How the diagonals of A map to the bands of B = (A - center I) / capacity.

    Attributes
    ----------
    offsets
        The sorted offsets of the nonzero diagonals of A: ND(A) in the paper (Hamadi,
        Mahdavi-Amiri and Schweitzer, 2024).
    routes
        For each of `offsets`, a row with the index and the shift of its band.
    shifts
        The offset of each band, modulo n. Band 0 is the main diagonal, and the others are sorted.
    has_main
        Whether the main diagonal of B may be nonzero.
    center, capacity
        The centre and the logarithmic capacity of the enclosure of A's spectrum.
    """

    n: int
    offsets: np.ndarray
    routes: np.ndarray
    shifts: np.ndarray
    has_main: bool
    center: complex = 0.0
    capacity: float = 1.0

    @classmethod
    def of_offsets(cls, n: int, offsets: np.ndarray, has_main: bool) -> "Layout":
        """The layout of a pattern, with no shift and no scaling."""
        offsets = np.array(offsets, dtype=np.int64)
        cyclic = wrapped(offsets, n)
        shifts = np.unique(cyclic[offsets != 0])
        bands = np.where(offsets != 0, np.searchsorted(shifts, cyclic) + 1, 0)
        return cls(n, offsets, np.column_stack([bands, cyclic]), np.append(0, shifts), has_main)

    @classmethod
    def of(cls, matrix: Matrix, center: complex, capacity: float) -> "Layout":
        """The layout of B. Its main diagonal vanishes if that of A is constant at `center`."""
        center = complex(center) if matrix.is_complex else float(center.real)
        has_main = bool(matrix.surrogate.survey.main != center)
        matrix.memory.require("the bands of A", 56.0 * len(matrix.offsets))
        layout = cls.of_offsets(matrix.n, matrix.offsets, has_main)
        return layout._replace(center=center, capacity=capacity)

    def bands(self, csr: sp.csr_array, first: int, width: int) -> np.ndarray:
        """The array whose item [b, p] is the entry of B on band b in column (first + p) % n."""
        bands = np.zeros((len(self.shifts), width), csr.dtype)
        arrays = csr.indptr, csr.indices, csr.data, self.offsets, self.routes
        kernel.fill(*arrays, first, self.center, 1 / self.capacity, bands)
        return bands

    def band_bounds(self, csr: sp.csr_array) -> np.ndarray:
        """For each band, the largest magnitude of an entry of B on it."""
        pieces = execution.ranges(self.n, csr.nnz // _ENTRIES_PER_CHUNK)
        sizes = np.zeros((len(pieces), len(self.offsets) + 1))
        arrays = csr.indptr, csr.indices, csr.data, self.offsets, self.center
        tasks = [(*arrays, *rows, out) for rows, out in zip(pieces, sizes, strict=True)]
        list(execution.on_threads(kernel.largest, tasks))
        bounds = np.zeros(len(self.shifts))
        np.maximum.at(bounds, np.append(self.routes[:, 0], 0), sizes.max(axis=0))
        return bounds / self.capacity
