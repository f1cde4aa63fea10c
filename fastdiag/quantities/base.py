"""A quantity, and the few quantities that methods compute, of which all others are made."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from fastdiag.core.lazy import cached_property
from fastdiag.matrix.base import Matrix
from fastdiag.quantities.outcome import Outcome

V = TypeVar("V")
Number = np.float64 | np.complex128
Restore = Callable[[Outcome], Outcome]

CAUTION = 0.7  # a guess that is too low costs a degree; one that is too high costs a second run
_NONE: np.ndarray = np.zeros(0, dtype=np.int64)


class Quantity(Generic[V]):
    """What a caller wants of f(A), with a value of type V. It is not changed once it is made.

    Attributes
    ----------
    need
        What a method must compute for it.
    gain
        How many times the error of that enters it.
    shares
        For a diagonal, the share of `gain` that holds for each row. A method may count an error so.
    takes_lists, takes_moments
        Whether f may be a list of functions, and whether A may be a `Moments`.
    relative, normalized
        Whether `rtol` holds for each number on its own, and whether A's top eigenvalue is removed.
    """

    name: str
    gain = 1.0
    shares: float | np.ndarray = 1.0
    takes_lists = takes_moments = relative = normalized = False

    @property
    def need(self) -> "Need":
        raise NotImplementedError

    def guess(self, diagonal: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """A cautious scale for each function, from `sampling.typical_entries`."""
        raise NotImplementedError

    def reduce(self, outcome: Outcome, hermitian: bool) -> Outcome:
        """The quantity from its need. `hermitian` says that f(A) is."""
        return outcome

    def present(self, value: Any) -> V:
        """The form in which the caller gets the value."""
        return value

    def blame(self, refusal: ValueError) -> ValueError:
        """What to say when no polynomial is to be had, and no method has served."""
        return refusal


class Need(Quantity[V]):
    """A quantity that methods compute. A method has a *source*, with a function for each it serves.

    Attributes
    ----------
    rows, cols
        The entries that it lists: flat, checked, int64.
    vectors
        What f(A) multiplies: shape (n, m), read-only.
    on_diagonal, summed
        Whether it takes the whole main diagonal alone, and only the sum of that.
    everything
        Whether it takes all entries that matter.
    signed
        Whether it is a determinant of any sign, which no function of the spectrum gives.
    on_pattern
        Whether each entry that it lists is stored in A or its transpose, or is on the diagonal.
    with_determinant
        Whether a method that has Cholesky's factors should put log det A in the info, as "value".
    """

    rows = cols = vectors = _NONE
    on_diagonal = summed = everything = signed = on_pattern = with_determinant = False

    def __init__(self, matrix: Matrix) -> None:
        self.n, self.dtype = matrix.n, matrix.dtype

    @property
    def need(self) -> "Need":
        return self

    @property
    def listed(self) -> bool:
        return bool(len(self.rows))

    @cached_property
    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct rows and the distinct columns that it lists."""
        return _distinct(self.rows), _distinct(self.cols)

    @cached_property
    def offsets(self) -> np.ndarray:
        """The distinct diagonals on which it lists entries, in any order."""
        return _distinct(self.cols - self.rows)

    @property
    def is_empty(self) -> bool:
        """Whether it has no numbers, or is f(A) times 0. No method sees such a need."""
        return not self.n

    def zeros(self, functions: int) -> Any:
        """Its value if it is empty."""
        return np.zeros((functions, *self.read(np.zeros((0, 0))).shape), self.dtype)

    def ask(self, source: Any) -> Any:
        """Call the source's function for this need."""
        raise NotImplementedError

    def read(self, whole: np.ndarray) -> np.ndarray:
        """Its value, from all of f(A)."""
        raise NotImplementedError

    def of_identity(self) -> np.ndarray:
        """Its value where f(A) is the identity."""
        if self.on_diagonal:
            return np.array(float(self.n)) if self.summed else np.ones(self.n)
        return self.vectors if self.vectors.size else 1.0 * (self.rows == self.cols)

    def gathered(self, errors: np.ndarray) -> float:
        """Its error, from that of each entry of f(A)."""
        return float(self.read(errors).max())

    def outputs(self, reach: float) -> float:
        """The numbers of a value that grows with n, if a row of f(A) has `reach` that matter."""
        return self.n * (reach if self.everything else self.on_diagonal and not self.summed)

    def weight(self, norm: float) -> float:
        """How many times the error of f(A), in this norm, enters it."""
        return 1

    def balanced(self, powers: np.ndarray) -> "tuple[Need, Restore] | None":
        """Its like for D^-1 A D with D = 2^powers, and the way back; None if doubles cannot."""
        return None


def _distinct(values: np.ndarray) -> np.ndarray:
    """As `np.unique`, which takes seconds for millions."""
    low, high = int(values.min(initial=0)), int(values.max(initial=0))
    if high - low > 200 * len(values):
        return np.unique(values)
    marks = np.zeros(high - low + 1, bool)
    marks[values - low if low else values] = True
    return np.flatnonzero(marks) + low
