"""A Toeplitz or block Toeplitz matrix, given by its nonzero diagonals.

It is stored as `Runs`, the run-length encoding of diagonals, with one run of a repeated block on
each.
"""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastdiag.core.checks import require_unmasked
from fastdiag.matrix.runs import RunPattern, Runs
from fastdiag.matrix.stored import working_dtype

_MAX_TOEPLITZ_ROWS = 2**61  # so that the sum of an index and two offsets fits in int64


class Toeplitz:
    """A square matrix with constant diagonals. It holds nothing of size n.

    Parameters
    ----------
    diagonals : mapping
        From the offset j - i of a diagonal to its value: all numbers, or all b-by-b blocks.
        The diagonals that are left out are zero.
    n : int
        The number of rows, or of block rows where the values are blocks.

    Attributes
    ----------
    shape : (int, int)
    dtype : float64 or complex128

    Examples
    --------
    >>> Toeplitz({-1: 1.0, 0: -2.0, 2: 5.0}, 3).toarray()
    array([[-2.,  0.,  5.],
           [ 1., -2.,  0.],
           [ 0.,  1., -2.]])
    >>> Toeplitz({0: [[0, 1], [1, 0]], 1: np.eye(2)}, 10**9).shape
    (2000000000, 2000000000)
    """

    def __init__(self, diagonals: Mapping[int, complex], n: int) -> None:
        self._runs = constant_runs(*_checked(diagonals, n))

    @classmethod
    def circulant(cls, diagonals: Mapping[int, complex], n: int) -> "Toeplitz":
        """The matrix whose diagonals wrap around. Values that meet on one diagonal add up.

        Examples
        --------
        >>> Toeplitz.circulant({1: 1.0}, 3).toarray()
        array([[0., 1., 0.],
               [0., 0., 1.],
               [1., 0., 0.]])
        """
        n, offsets, blocks = _checked(diagonals, n)
        wrapped: dict[int, Any] = {}
        for offset, block in zip(offsets.tolist(), blocks, strict=True):
            wrapped[offset % n] = wrapped.get(offset % n, 0) + block
        return cls(wrapped | {offset - n: block for offset, block in wrapped.items() if offset}, n)

    @property
    def shape(self) -> tuple[int, int]:
        return self._runs.size, self._runs.size

    @property
    def dtype(self) -> np.dtype:
        return self._runs.values.dtype

    def tocsr(self, *, max_memory: float | None = None) -> sp.csr_array:
        """The stored matrix. Raises `LimitError` if it needs more bytes than `max_memory`."""
        return self._runs.tocsr(max_memory)

    def toarray(self, *, max_memory: float | None = None) -> np.ndarray:
        """The dense matrix. Raises `LimitError` if it needs more bytes than `max_memory`."""
        return self._runs.toarray(max_memory)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_runs": self._runs.as_plain()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _runs=Runs.from_plain(state["_runs"]))

    def __repr__(self) -> str:
        return describe("Toeplitz", self._runs)


def describe(name: str, runs: Runs) -> str:
    """The repr of a matrix of the class `name` that is stored as `runs`."""
    blocks = f" of {runs.block}x{runs.block} blocks" if runs.block > 1 else ""
    diagonals = f"{len(runs.pattern.offsets)} diagonals{blocks}"
    return f"<{runs.size}x{runs.size} {name} of {runs.values.dtype} with {diagonals}>"


def runs_of(matrix: Toeplitz) -> Runs:
    """The private storage of a `Toeplitz`, for use within the package."""
    return matrix._runs


def constant_runs(n: int, offsets: np.ndarray, blocks: np.ndarray) -> Runs:
    """The Toeplitz matrix with these blocks on these sorted offsets, less its zero diagonals."""
    kept = blocks.any(axis=(1, 2))
    return Runs(RunPattern.constant(n, offsets[kept]), blocks[kept])


def _checked(diagonals: Any, n: Any) -> tuple[int, np.ndarray, np.ndarray]:
    """The checked n, the sorted offsets, and a copy of their values as (offsets, b, b)."""
    if not isinstance(diagonals, Mapping):
        raise TypeError(
            "diagonals must map offsets to values, as {-1: 1.0, 0: -2.0, 1: 1.0} does, "
            f"not be a {type(diagonals).__name__}"
        )
    if not _is_integer(n):
        raise TypeError(f"n must be an integer, not {n!r}")
    n = int(n)
    if n < 0:
        raise ValueError(f"n must not be negative, but it is {n}")
    offsets = sorted(_checked_offset(offset, n) for offset in diagonals)
    values = [_checked_value(offset, diagonals[offset]) for offset in offsets]
    for offset, value in zip(offsets, values, strict=True):
        if value.shape != values[0].shape:
            raise ValueError(
                f"the values of diagonals must have one shape, but offset {offsets[0]} has "
                f"{values[0].shape} and offset {offset} has {value.shape}; give all as numbers, "
                "or all as blocks of one size"
            )
    b = len(values[0]) if values and values[0].ndim else 1
    if n * b > _MAX_TOEPLITZ_ROWS:
        raise ValueError(f"n = {n} is too large: a Toeplitz may have 2**61 rows")
    return n, np.array(offsets, np.int64), np.array(values).reshape(len(values), b, b)


def _is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _checked_offset(offset: Any, n: int) -> int:
    if not _is_integer(offset):
        raise TypeError(f"the offsets in diagonals must be integers, not {offset!r}")
    if abs(int(offset)) >= n:
        raise ValueError(
            f"diagonals has the offset {offset}, which is out of range: with n = {n}, "
            f"an offset must be less than {n} in magnitude"
        )
    return int(offset)


def _checked_value(offset: int, given: Any) -> np.ndarray:
    """The value of one diagonal as a finite number or square block, in double precision."""
    name = f"diagonals[{offset}]"
    require_unmasked(name, given)
    try:
        value = given.toarray() if sp.issparse(given) else np.asarray(given)
    except ValueError:
        raise ValueError(f"{name} must be a number or a square block, not {given!r}") from None
    value = value.astype(working_dtype(value.dtype, name))
    if value.shape != () and not (value.ndim == 2 and 0 < len(value) == value.shape[1]):
        raise ValueError(
            f"{name} must be a number or a square block, but its shape is {value.shape}"
        )
    if not np.isfinite(value).all():
        raise ValueError(f"{name} must be finite, free of NaN and infinity, but it is {given!r}")
    return value
