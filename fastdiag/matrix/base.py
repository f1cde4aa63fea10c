"""What the rest of the package knows about a matrix, once intake has checked it."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from fastdiag.core.errors import NO_ENTRIES, Unsuitable
from fastdiag.core.lazy import cached_property
from fastdiag.core.limits import EPS
from fastdiag.matrix.moments import Moments
from fastdiag.matrix.runs import Runs
from fastdiag_kernels import survey as kernel

_T = TypeVar("_T")


class Survey(NamedTuple):
    """Facts from one pass over the entries."""

    offsets: np.ndarray  # ND(A), sorted
    hermitian: bool
    longest_row: int
    gershgorin: tuple[float, float]  # encloses the spectrum of a Hermitian matrix
    mean_row: tuple[float, float]  # the same ends for the mean row: no scaling gets inside them
    main: complex | None = None  # the value on the main diagonal, if it is constant


class Margins(NamedTuple):
    """The diagonal, and for each index four sums of the magnitudes off it."""

    diagonal: np.ndarray
    row: np.ndarray
    column: np.ndarray
    hermitian_row: np.ndarray
    skew_row: np.ndarray
    longest_column: int


class Matrix:
    """A square matrix. This base has no entries to show, so methods that need them decline.

    Attributes
    ----------
    has_entries, stored
        Whether it can show its entries, and whether they are in memory already.
    runs
        Its diagonals, if it is known to be Toeplitz.
    moments
        All that is known of it, if the caller gave those.
    copied
        The bytes of intake's own copies.
    products
        How many it has made with single vectors in this process, if it counts them.
    dtype
        float64 or complex128.
    nnz
        The work of one product with a vector.
    defect
        The norm of a skew part, of the size of rounding, that intake removed.
    original, removed
        The matrix that still has that part, and the part's magnitudes, if they are stored.
    eps
        The spacing of numbers in the dtype that the caller gave.
    precision
        The error of a product relative to the norm of A, where it is beyond double precision.
    """

    has_entries = stored = False
    runs: Runs | None = None
    moments: Moments | None = None
    removed: sp.csr_array | None = None
    products = copied = 0
    eps = EPS

    def __init__(
        self, n: int, dtype: DTypeLike, hermitian: bool, nnz: int, defect: float = 0.0
    ) -> None:
        self.n = n
        self.dtype = np.dtype(dtype)
        self.hermitian = hermitian
        self.nnz = nnz
        self.defect = defect
        self.original: Matrix | None = None
        self.precision = 0.0
        self._shared: dict[Callable, Any] = {}

    @staticmethod
    def of(moments: Moments) -> "Matrix":
        matrix = Matrix(moments.n, float, hermitian=True, nnz=0)
        matrix.moments = moments
        return matrix

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_shared": {}}

    def shared(self, make: Callable[[Any], _T]) -> _T:
        """``make(self)``, made once for all the methods of a call."""
        if make not in self._shared:
            self._shared[make] = make(self)
        return self._shared[make]

    def knowing(self, make: Callable[[Any], _T], made: _T) -> "Matrix":
        """A copy for one call, whose ``shared(make)`` is given."""
        other = copy.copy(self)
        other._shared[make] = made
        return other

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.csr.diagonal()

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def real_terms(self) -> int:
        """What a multiply-add of its entries takes in real ones, as far as time goes."""
        return 3 if self.is_complex else 1

    @cached_property
    def csr(self) -> sp.csr_array:
        """Sorted, free of duplicates and zeros, and read-only: it may be the caller's memory."""
        raise Unsuitable(NO_ENTRIES)

    @cached_property
    def offsets(self) -> np.ndarray:
        """ND(A), sorted."""
        return self.surrogate.survey.offsets

    @cached_property
    def surrogate(self) -> "StoredMatrix":
        """A stored matrix whose Gershgorin-type bounds and typical rows hold for this one."""
        raise Unsuitable(NO_ENTRIES)

    @cached_property
    def graph(self) -> sp.csr_array:
        """A matrix with the pattern of A + A^T, whose values mean nothing."""
        if self.hermitian:
            return self.csr
        one, other = (
            sp.csr_array((np.ones(csr.nnz, bool), csr.indices, csr.indptr), csr.shape)
            for csr in (self.csr, self.shared(transposed))
        )
        return frozen(one + other)

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        """A new array that holds A times one vector or a block of them."""
        return self.csr @ vectors

    def principal(self, indices: np.ndarray) -> sp.csr_array:
        """A[indices, indices] for sorted indices. scipy's own column indexing costs O(n)."""
        wide = self.csr[indices]
        places = indices.searchsorted(wide.indices)
        inside = indices.take(places, mode="clip") == wide.indices
        indptr = np.append(0, np.cumsum(inside))[wide.indptr]
        return sp.csr_array((wide.data[inside], places[inside], indptr), shape=(len(indices),) * 2)

    def require_entries(self) -> None:
        if not self.has_entries:
            raise Unsuitable(NO_ENTRIES)


def transposed(matrix: Matrix) -> sp.csr_array:
    return frozen(sp.csr_array(matrix.csr.T))


class StoredMatrix(Matrix):
    """A matrix whose entries are in memory."""

    has_entries = stored = True

    def __init__(self, csr: sp.csr_array, survey: Survey, defect: float = 0.0) -> None:
        super().__init__(csr.shape[0], csr.dtype, survey.hermitian, csr.nnz, defect)
        self.csr = csr
        self.survey = survey

    @property
    def surrogate(self) -> "StoredMatrix":  # not cached: a cycle would keep the arrays alive
        return self

    @property
    def longest_line(self) -> int:
        """The most entries in a row or a column."""
        if self.hermitian:
            return self.survey.longest_row
        return max(self.survey.longest_row, self.margins.longest_column)

    @cached_property
    def margins(self) -> Margins:
        rows, columns = (
            (part.indptr, part.indices, part.data) for part in (self.csr, self.shared(transposed))
        )
        diagonal, sums = np.zeros(self.n, self.dtype), np.empty((4, self.n))
        kernel.margins(rows, columns, diagonal, sums)
        return Margins._make([diagonal, *sums, int(np.diff(columns[0]).max(initial=0))])


_EMPTY = sp.csr_array((1, 1))


def _unchecked(shape: tuple[int, int]) -> sp.csr_array:
    """To be given its arrays. scipy's constructor would scan them, and may copy them."""
    result = object.__new__(sp.csr_array)
    vars(result).update(vars(_EMPTY), _shape=shape)
    return result


def tidy(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray) -> sp.csr_array:
    """A square matrix from arrays that are known to be valid."""
    result = _unchecked((len(indptr) - 1, len(indptr) - 1))
    index = np.int32 if indptr[-1] < 2**31 else np.int64
    result.data, result.indices, result.indptr = data, indices.astype(index), indptr.astype(index)
    return result


def frozen(csr: sp.csr_array) -> sp.csr_array:
    """The same matrix behind read-only views, so that one compiled kernel serves all callers."""
    count, result = int(csr.indptr[-1]), _unchecked(csr.shape)
    index = np.int32 if count < 2**31 else np.int64
    for name, dtype in ("data", csr.dtype), ("indices", index), ("indptr", index):
        array = np.ascontiguousarray(getattr(csr, name), dtype)
        view = (array if array.flags.aligned else array.copy())[
            : None if name == "indptr" else count
        ]
        view.setflags(write=False)
        setattr(result, name, view)
    return result
