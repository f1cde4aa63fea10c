"""`DiagonalPattern`, the public interface to the paper's sets S_k, U_k and Delta_ij.

It checks the arguments and caches the sets between calls. `fastdiag.pattern` computes them.
"""

from typing import Any

import numpy as np

from fastdiag.core import MAX_ROWS, Unsuitable, checks, require_memory
from fastdiag.matrix.intake import as_matrix
from fastdiag.pattern import sums
from fastdiag.pattern.algorithm1 import algorithm1
from fastdiag.pattern.layers import Layers

_LARGEST_N = 2**62  # the sum of two offsets must fit in int64


class DiagonalPattern:
    """The nonzero diagonals of an n by n matrix, and what they imply for its polynomials.

    The sets are sorted int64 arrays. Their cost follows k and the offsets, not n, and a higher k
    builds on the sets of a lower one.

    Parameters
    ----------
    offsets : array_like of int
        The diagonals, as j - i, in any order.
    n : int
        The number of rows.

    Examples
    --------
    >>> pattern = DiagonalPattern([10, -1], 1000)
    >>> pattern
    DiagonalPattern([-1, 10], n=1000)
    >>> pattern.reach(2)
    array([-2, -1,  0,  9, 10, 20])
    """

    def __init__(self, offsets: Any, n: int) -> None:
        self._n = checks.count("n", n)
        if self._n > _LARGEST_N:
            raise ValueError(f"n must be at most 2**62, but it is {n}")
        self._offsets = _checked_offsets(offsets, self._n)
        self._layers = Layers(self._offsets, self._n)
        # For each method, the last k that was computed and its S_k.
        self._powers: dict[str, tuple[int, np.ndarray]] = {}

    @classmethod
    def from_matrix(cls, A: Any) -> "DiagonalPattern":
        """The pattern of a sparse matrix, array, `Toeplitz` or graph. Stored zeros do not count.

        Examples
        --------
        >>> DiagonalPattern.from_matrix(np.eye(4) + np.eye(4, k=2))
        DiagonalPattern([0, 2], n=4)
        """
        matrix = as_matrix(A, weight="weight")
        try:
            return cls(matrix.offsets, matrix.n)
        except Unsuitable:
            raise TypeError(
                "A is a LinearOperator, which shows no entries; use DiagonalPattern(offsets, n)"
            ) from None

    @property
    def offsets(self) -> np.ndarray:
        """The paper's ND(A), sorted and read-only."""
        view = self._offsets.view()
        view.flags.writeable = False
        return view

    @property
    def n(self) -> int:
        """The number of rows."""
        return self._n

    def power(self, k: int, method: str = "bitset") -> np.ndarray:
        """The diagonals on which A^k may be nonzero: the paper's S_k.

        Parameters
        ----------
        k
            The exponent.
        method : {"bitset", "recursive", "fft"}
            Shift and or on machine words, the definition, or a convolution. All give the same
            set. The FFT is pyFFTW's if that is installed, and else scipy's.

        Examples
        --------
        >>> DiagonalPattern([-1, 10], 1000).power(2)
        array([-2,  9, 20])
        """
        k = checks.count("k", k)
        if not isinstance(method, str) or method not in sums.METHODS:
            raise ValueError(f"unknown method {method!r}; use one of {', '.join(sums.METHODS)}")
        start, members = self._powers.get(method, (np.inf, self._offsets))
        if start > k:
            start, members = (1, self._offsets) if k else (0, np.zeros(1, dtype=np.int64))
        if k > start and len(members):
            members = sums.METHODS[method](members, self._offsets, k - int(start), self._n - 1)
            self._powers[method] = k, members
        return members.copy()

    def reach(self, k: int) -> np.ndarray:
        """The diagonals on which a polynomial in A of degree k may be nonzero: the paper's U_k.

        Examples
        --------
        >>> DiagonalPattern([-1, 1], 1000).reach(2)
        array([-2, -1,  0,  1,  2])
        """
        return self._layers.reach(checks.count("k", k))[0]

    def delta(self, i: int, j: int, k: int) -> np.ndarray:
        """The rows and columns of A that entry (i, j) of a polynomial of degree k depends on.

        This is the paper's Delta_ij. If it is empty, the entry is 0.

        Examples
        --------
        >>> DiagonalPattern([-1, 1], 1000).delta(50, 51, 3)
        array([49, 50, 51, 52])
        """
        i, j = self._index("i", i), self._index("j", j)
        (delta,) = self._layers.deltas([j - i], checks.count("k", k))
        return i + delta[delta.searchsorted(-i) : delta.searchsorted(self._n - i)]

    def partition(self, k: int) -> np.ndarray:
        """The part of each row, from 0, by the paper's Algorithm 1.

        No two rows of a part differ by an element of U_k, in either direction, so no polynomial
        of degree k couples them.

        Examples
        --------
        >>> DiagonalPattern([-1, 0], 7).partition(2).tolist()
        [0, 1, 2, 0, 1, 2, 0]
        """
        if self._n > MAX_ROWS:
            raise ValueError(f"a partition may have {MAX_ROWS} rows, but n is {self._n}")
        require_memory(f"a partition of {self._n} rows", 12 * self._n, None)
        parts = algorithm1(self.reach(k), self._n)
        assert parts is not None  # there is no cap
        return parts

    def _index(self, name: str, value: Any) -> int:
        """The argument called `name` as a row index, checked to be in range."""
        if checks.count(name, value) >= self._n:
            raise ValueError(
                f"{name} = {value} is out of range: there are {self._n} rows, numbered from 0"
            )
        return int(value)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, int]]:
        return type(self), (self._offsets, self._n)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle of format 1, which stored all attributes. Its cached sets are dropped."""
        DiagonalPattern.__init__(self, state["_offsets"], state["_n"])

    def __repr__(self) -> str:
        offsets = np.array2string(
            self._offsets, 10**6, separator=", ", threshold=20, formatter={"int": str}
        )
        return f"DiagonalPattern({offsets}, n={self._n})"


def _checked_offsets(given: Any, n: int) -> np.ndarray:
    """The caller's offsets as a sorted int64 array without duplicates, checked against n."""
    is_listed = isinstance(given, np.ndarray) or not np.iterable(given)
    offsets = np.asarray(given if is_listed else list(given))
    if offsets.ndim != 1 or (offsets.size and offsets.dtype.kind not in "iu"):
        raise TypeError(
            f"offsets must be a list of integers, not {offsets.dtype} of shape {offsets.shape}"
            + ("; DiagonalPattern.from_matrix takes a matrix" if offsets.ndim == 2 else "")
        )
    for end in (int(offsets.min()), int(offsets.max())) if offsets.size else ():
        if abs(end) >= n:
            raise ValueError(
                f"offsets holds {end}, but a matrix with n = {n} rows has only the diagonals "
                f"from {1 - n} to {n - 1}"
            )
    return sums.distinct(offsets.astype(np.int64))
