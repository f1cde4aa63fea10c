"""A quantity, and the few quantities that methods compute, of which all others are made."""

import enum
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from fastdiag.core import cached_property
from fastdiag.matrix.base import Operand
from fastdiag.quantities.outcome import Outcome

V = TypeVar("V")
Number = np.float64 | np.complex128
Restore = Callable[[Outcome], Outcome]

CAUTION = 0.7  # a guess that is too low costs a degree; one that is too high costs a second run
_NONE: np.ndarray = np.zeros(0, dtype=np.int64)


class Kind(enum.Enum):
    """What a method computes, by the name of the simplest call that asks for it."""

    TRACE = "trace"
    DIAGONAL = "diagonal"
    ENTRIES = "entries"
    WHOLE = "funm"
    PRODUCTS = "apply"
    RUNS = "toeplitz_funm"
    DETERMINANT = "slogdet"
    MOMENTS = "moments"


class Feature(enum.Enum):
    """What only some methods can do, by the words for one that cannot."""

    LISTS = "it takes one function at a time"
    NULL_SPACE = "it cannot leave out a null space"
    PEAKS = "it looks at f in few points, and could miss the peaks of a density"
    DEGREE = "it has no degree"
    SAMPLES = "it draws no samples"
    BAD_SCALING = "it cannot tell bad scaling from a singularity"


class Quantity(Generic[V]):
    """What a caller wants of f(A), with a value of type V. It is not changed once it is made.

    Attributes
    ----------
    need
        What a method must compute for it.
    features
        What else that method must be able to do.
    gain
        How many times the error of the need enters it.
    shares
        For a diagonal, the share of `gain` that holds for each row. A method may count an error so.
    has_own_scale
        Whether `rtol` is relative to something other than the largest magnitude in the need.
    takes_lists, takes_moments
        Whether f may be a list of functions, and whether A may be a `Moments`.
    """

    name: str
    need: "Need"
    features: frozenset[Feature] = frozenset()
    gain = 1.0
    shares: float | np.ndarray = 1.0
    has_own_scale = takes_lists = takes_moments = False

    def guess(self, diagonal: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """A cautious scale for each function, from `rows.typical_entries`."""
        return self.gain * self.need.guess(diagonal, rest)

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
    """A quantity that methods compute. A method has a *source*, with a function for each kind.

    Attributes
    ----------
    rows, cols
        The entries that it lists: flat, checked, int64.
    vectors
        What f(A) multiplies: shape (n, m), read-only.
    relative
        Whether `rtol` holds for each number on its own.
    guess_slack
        How many times too low its guess of the scale is at the worst, as a rule.
    """

    kind: Kind
    rows = cols = vectors = _NONE
    relative = False
    guess_slack = np.inf

    def __init__(self, matrix: Operand) -> None:
        self.n, self.dtype = matrix.n, matrix.dtype

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.kind.value

    @property
    def need(self) -> "Need":  # type: ignore[override]
        return self

    @property
    def on_diagonal(self) -> bool:
        """Whether it takes the whole main diagonal, and nothing else."""
        return self.kind is Kind.TRACE or self.kind is Kind.DIAGONAL

    @cached_property
    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct rows and the distinct columns that it lists."""
        return distinct(self.rows), distinct(self.cols)

    @cached_property
    def offsets(self) -> np.ndarray:
        """The distinct diagonals on which it lists entries, in any order."""
        return distinct(self.cols - self.rows)

    @property
    def is_empty(self) -> bool:
        """Whether it has no numbers, or is f(A) times 0. No method sees such a need."""
        return not self.n

    @property
    def least_vectors(self) -> int:
        """About the fewest vectors whose products with f(A) give it, or give an interval for it."""
        return 32

    def zeros(self, functions: int) -> Any:
        """Its value if it is empty."""
        return np.zeros((functions, *self.read(np.zeros((0, 0))).shape), self.dtype)

    def ask(self, source: Any) -> Any:
        """Call the source's function for this kind."""
        return getattr(source, self.kind.name.lower())()

    def read(self, whole: np.ndarray) -> np.ndarray:
        """Its value, from all of f(A)."""
        raise NotImplementedError

    def of_identity(self) -> np.ndarray:
        """Its value where f(A) is the identity."""
        raise NotImplementedError

    def gathered(self, errors: np.ndarray) -> float:
        """Its error, from that of each entry of f(A)."""
        return float(self.read(errors).max())

    def size(self, reach: float = 0) -> float:
        """The numbers in its value for one function, if a row of f(A) has `reach` that matter."""
        return len(self.rows) + self.vectors.size

    def weight(self, norm: float) -> float:
        """How many times the error of f(A), in this norm, enters it."""
        return 1

    def balanced(self, powers: np.ndarray) -> "tuple[Need, Restore] | None":
        """Its like for D^-1 A D with D = 2^powers, and the way back; None if doubles cannot."""
        return None


def distinct(values: np.ndarray) -> np.ndarray:
    """As `np.unique` for integers, which takes seconds for millions."""
    low, high = int(values.min(initial=0)), int(values.max(initial=0))
    if high - low > 200 * len(values):
        return np.unique(values)
    marks = np.zeros(high - low + 1, bool)
    marks[values - low if low else values] = True
    return np.flatnonzero(marks) + low
