"""One call's question, with the polynomial that all methods share."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from fastdiag.approximation import fitting, sampling
from fastdiag.approximation.enclosure import Enclosure
from fastdiag.approximation.function import Function
from fastdiag.approximation.polynomial import Approximation
from fastdiag.errors import Unsuitable
from fastdiag.matrix.checked import Matrix
from fastdiag.options import Options

_T = TypeVar("_T")
_CAUTION = 0.7  # a guess that is too low costs a degree; one that is too high costs a second run
_GUESS_DOUBT = 30  # how much too low a guess may be, before it is worth a tighter enclosure


def _empty() -> np.ndarray:
    return np.zeros(0, dtype=np.int64)


@dataclass
class Problem:
    """What is wanted of which matrix.

    Attributes
    ----------
    quantity
        "trace", "diagonal", "entries", "funm", "toeplitz_funm" or "apply".
    functions
        Several only for "trace" and "diagonal". Scales and errors have one number for each.
    rows, cols
        For "entries": flat, checked, int64.
    vectors
        For "apply": shape (n, m), read-only.
    ceiling
        The work of the best offer so far. Estimating the spectrum spends only a part of it.
    fitted
        The approximation, or why there is none, once a method has asked for it.
    methods
        If not None, the only ones that the planner may ask.
    exact
        Whether the polynomials of `fitted` are themselves what is wanted, at their full degree.
    """

    quantity: str
    matrix: Matrix
    functions: tuple[Function, ...]
    options: Options
    rows: np.ndarray = field(default_factory=_empty)
    cols: np.ndarray = field(default_factory=_empty)
    vectors: np.ndarray = field(default_factory=_empty)
    ceiling: float = np.inf
    fitted: Approximation | Unsuitable | None = None
    methods: tuple[str, ...] | None = None
    exact: bool = False
    _shared: dict[Any, Any] = field(default_factory=dict, init=False)
    _norms: dict[float, float] = field(default_factory=dict)
    _scale: np.ndarray | None = None
    _sample: sampling.Rows | None = None
    _typical: tuple[Enclosure, np.ndarray, np.ndarray] | None = None

    @property
    def is_empty(self) -> bool:
        """Whether the answer has no numbers, or is f(A) times 0. No method sees such a problem."""
        if self.quantity == "apply":
            return not self.vectors.any()
        return self.matrix.n == 0 or (self.quantity == "entries" and not len(self.rows))

    def shared(self, make: Callable[["Problem"], _T]) -> _T:
        """``make(self)``, made once for all methods."""
        if make not in self._shared:
            self._shared[make] = make(self)
        return self._shared[make]

    def for_polynomials(self, polynomials: Approximation) -> "Problem":
        """The same quantity of two polynomials for each function."""
        return replace(self, functions=2 * self.functions, fitted=polynomials, exact=True)

    @property
    def count(self) -> int:
        """How many entries of f(A) add up in a number of the answer."""
        return self.matrix.n if self.quantity == "trace" else 1

    def require(self, *quantities: str) -> None:
        """Decline unless the quantity is one of these."""
        if self.quantity not in quantities:
            raise Unsuitable(f"it serves only {', '.join(quantities)}")

    @property
    def approximation(self) -> Approximation:
        """Raises `Unsuitable` if no polynomial is to be had."""
        if self.fitted is None:
            try:
                self.fitted = self._fit()
            except Unsuitable as failure:
                self.fitted = failure
        if isinstance(self.fitted, Unsuitable):
            raise Unsuitable(str(self.fitted))
        return self.fitted

    @property
    def flat(self) -> np.ndarray:
        """For each function, whether the series has found it equal at all of its samples."""
        known = isinstance(self.fitted, Approximation)
        return self.approximation.flat if known else np.zeros(len(self.functions), bool)

    @property
    def demand(self) -> fitting.Demand:
        paired = self.matrix.hermitian and self.quantity in ("trace", "diagonal")
        return fitting.Demand(self.matrix, self.functions, self._accuracy, paired)

    def proven_intervals(self) -> Iterable[Enclosure]:
        if self.options.spectrum is None:
            return fitting.proven_intervals(self.matrix, self.functions)
        return [fitting.promised_interval(self.matrix, self.options.spectrum, self._rows())]

    def _fit(self) -> Approximation:
        if self.options.spectrum is not None:
            return self.demand.on(*self.proven_intervals())
        return fitting.fit(
            self.demand, self.ceiling / 3, _GUESS_DOUBT if self._scale is None else 1
        )

    def _accuracy(self, enclosure: Enclosure) -> np.ndarray:
        return self.tolerance(self._guess(enclosure)) / self._weight(enclosure)

    def refit(self, scale: np.ndarray, ceiling: float) -> bool:
        """Fit once more, now that a run has shown the scale. Says whether that gained anything."""
        before = self.fitted
        if self._scale is not None or not isinstance(before, Approximation):
            return False
        self._scale, self.ceiling = scale, ceiling
        if (4 * before.floor <= self._accuracy(before.enclosure)).all():
            return False
        with contextlib.suppress(Unsuitable):
            after = self._fit()
            if (after.floor < before.floor / 2).any():
                self.fitted = after
        return self.fitted is not before

    def tolerance(self, scale: np.ndarray) -> np.ndarray:
        return np.maximum(self.options.atol, self.options.rtol * scale)

    @property
    def scale(self) -> np.ndarray:
        """A cautious guess at the largest magnitude in the answer."""
        return self._guess(self.approximation.enclosure)

    @property
    def weight(self) -> float:
        """How many times the error of f(A) enters the answer: n for a trace, |b| for f(A) b."""
        return self._weight(self.approximation.enclosure)

    def degree(self, scale: np.ndarray | None = None, factor: float = 1.0) -> int:
        """The caller's degree, or the least at which `factor` times the error is tolerable."""
        if self.options.degree is not None:
            return self.options.degree
        if self.exact:
            return self.approximation.last_degree
        tolerance = self.tolerance(self.scale if scale is None else scale)
        return self.approximation.degree_for(tolerance / (factor * self.weight))

    def typical_entries(self, enclosure: Enclosure) -> tuple[np.ndarray, np.ndarray]:
        """See `sampling.typical_entries`."""
        if self._typical is None or self._typical[0] is not enclosure:
            self._typical = (
                enclosure,
                *sampling.typical_entries(self._rows(), self.functions, enclosure),
            )
        return self._typical[1:]

    def _rows(self) -> sampling.Rows:
        if self._sample is None:
            self._sample = sampling.sample_rows(self.matrix)
        return self._sample

    def _guess(self, enclosure: Enclosure) -> np.ndarray:
        if self._scale is not None:
            return _CAUTION * self._scale
        diagonal, rest = self.typical_entries(enclosure)
        if self.quantity == "trace":  # a run reports an overflow; a guess only stays below it
            mean = np.abs((diagonal / diagonal.shape[1]).sum(axis=1))
            return _CAUTION * self.matrix.n * np.minimum(mean, 1e308 / self.matrix.n)
        sizes = np.abs(diagonal)
        if self.quantity == "diagonal":
            return _CAUTION * sizes.max(axis=1)
        if self.quantity == "entries":
            return _CAUTION * np.median(sizes, axis=1)
        sizes = np.maximum(sizes, rest / 4)
        if self.quantity == "apply":
            return _CAUTION * np.median(sizes, axis=1) * self._vector_norm(np.inf)
        return _CAUTION * sizes.max(axis=1)

    def _weight(self, enclosure: Enclosure) -> float:
        if self.quantity != "apply":
            return self.count
        return self._vector_norm(enclosure.norm)

    def _vector_norm(self, order: float) -> float:
        """The largest among the vectors."""
        if order not in self._norms:
            sizes = np.abs(self.vectors)
            self._norms[np.inf] = unit = float(sizes.max())
            sizes /= unit
            if order == 2:
                self._norms[2] = unit * float(np.sqrt(np.einsum("ij,ij->j", sizes, sizes).max()))
            elif order == 1:
                self._norms[1] = unit * float(sizes.sum(axis=0).max())
        return self._norms[order]
