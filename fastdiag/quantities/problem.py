"""One call's question, with the polynomial that all methods share."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from fastdiag.approximation import fitting, sampling
from fastdiag.approximation.enclosure import Enclosure
from fastdiag.approximation.polynomial import Approximation
from fastdiag.core.errors import Unsuitable
from fastdiag.core.options import Options
from fastdiag.core.result import rounded_up
from fastdiag.matrix.base import Matrix
from fastdiag.quantities.base import CAUTION, Need, Quantity, V
from fastdiag.quantities.outcome import Outcome
from fastdiag.scalar.function import Function

_T = TypeVar("_T")
_GUESS_DOUBT = 30  # how much too low a guess may be, before it is worth a tighter enclosure


@dataclass(frozen=True, eq=False)
class Problem(Generic[V]):
    """What is wanted of which matrix. Scales and errors have one number for each function.

    Attributes
    ----------
    several
        Whether the caller gave a list of functions.
    polynomials
        If not None, they stand for the functions, and none are fitted.
    exact
        Whether `polynomials` are themselves what is wanted, at their full degree.
    spare
        The error of each entry that a method may add to that of exact polynomials.
    seen
        The scale, if a run has shown it.
    effort
        The work that it is worth to learn something new of it, such as a closer enclosure.
    """

    quantity: Quantity[V]
    matrix: Matrix
    functions: tuple[Function, ...]
    options: Options
    several: bool = False
    polynomials: Approximation | None = None
    exact: bool = False
    spare: np.ndarray | float = 0.0
    seen: np.ndarray | None = None
    effort: float = np.inf
    _learned: dict[object, Any] = field(default_factory=dict, init=False)

    def about(self, matrix: Matrix, quantity: Quantity | None = None, **options: Any) -> "Problem":
        """A new question with the same functions."""
        changed = replace(self.options, **options)
        return Problem(quantity or self.quantity, matrix, self.functions, changed)

    def within(self, effort: float) -> "Problem":
        """The same question, with all that is known of it."""
        other = replace(self, effort=effort)
        object.__setattr__(other, "_learned", self._learned)
        return other

    def shared(self, make: Callable[["Problem"], _T]) -> _T:
        """``make(self)``, made once for all methods."""
        if make not in self._learned:
            self._learned[make] = make(self)
        return self._learned[make]

    @property
    def need(self) -> Need:
        return self.quantity.need

    def require(self, *needs: type[Need]) -> None:
        """Decline unless a method that serves these can serve."""
        if not isinstance(self.need, needs):
            raise Unsuitable(f"it serves only {', '.join(need.name for need in needs)}")

    @property
    def has_peaks(self) -> bool:
        """Whether the functions are a density's, which may be 0 at all of a few points."""
        return any(function.frequency and not function.rate for function in self.functions)

    def require_no_peaks(self) -> None:
        if self.has_peaks:
            raise Unsuitable("it looks at f in few points, and could miss the peaks of a density")

    @property
    def paired(self) -> bool:
        """Whether inner products of the recurrence's vectors give twice the degree."""
        return self.matrix.hermitian and self.need.on_diagonal

    def tolerance(self, scale: np.ndarray) -> np.ndarray:
        """The error of the need that a quantity of this scale can bear."""
        return np.maximum(self.options.atol, self.options.rtol * scale) / self.quantity.gain

    def reduced(self, outcome: Outcome) -> Outcome:
        real = self.quantity is not self.need and all(
            isinstance(function.at(1.0), float) for function in self.functions
        )
        return self.quantity.reduce(outcome, real and self.matrix.hermitian)

    def accepts(self, outcome: Outcome) -> bool:
        """Whether the quantity that follows from this outcome meets the tolerance."""
        found, options = self.reduced(outcome), self.options
        return bool((found.error <= np.maximum(options.atol, options.rtol * found.scale)).all())

    def advice(self, found: Outcome) -> str:
        """The tolerances that every function of this reduced outcome would meet, in words."""
        options = self.options
        missed = ~(found.error <= np.maximum(options.atol, options.rtol * found.scale))
        if np.isinf(found.error).any():
            return "no tolerance can be met"
        lost, remedies = missed & (found.scale <= 10 * found.error), []
        if (ratios := (found.error / found.scale.clip(1e-300))[missed & ~lost]).size:
            remedies.append(f"rtol={rounded_up(2 * ratios.max(), 1)}")
        if lost.any():
            remedies.append(f"atol={rounded_up(2 * found.error[lost].max(), 1)}")
        why = "the value is too small beside this error for any rtol, so " if lost.any() else ""
        return f"{why}pass {' and '.join(remedies)}"

    def is_settled_by(self, outcome: Outcome) -> bool:
        """Whether another attempt would be wasted."""
        return not outcome.overflows and (self.options.degree is not None or self.accepts(outcome))

    def least_scale(self, outcome: Outcome) -> np.ndarray:
        """What an outcome that has missed the tolerance shows of the scale."""
        found = self.reduced(outcome)
        return np.maximum(found.scale - found.error, 1e-4 * found.error)

    @property
    def scale(self) -> np.ndarray:
        """A cautious guess at the largest magnitude in the answer."""
        return self._guess(self.approximation.enclosure)

    @property
    def weight(self) -> float:
        """How many times the error of f(A) enters the need: n for a trace, |b| for f(A) b."""
        return self.need.weight(self.approximation.enclosure.norm)

    def degree(self, scale: np.ndarray | None = None, factor: float = 1.0) -> int:
        """The caller's degree, or the least at which `factor` times the error is tolerable."""
        if self.options.degree is not None:
            return self.options.degree
        if self.exact:
            return self.approximation.last_degree
        tolerance = self.tolerance(self.scale if scale is None else scale)
        return self.approximation.degree_for(tolerance / (factor * self.weight))

    @property
    def approximation(self) -> Approximation:
        """Raises `Unsuitable` if no polynomial is to be had."""
        if self.fitted is None:
            self.demand.require_worthwhile()
        fitted = self.polynomials or self.shared(_fit_or_failure)
        if isinstance(fitted, Unsuitable):
            raise type(fitted)(str(fitted))
        return fitted

    @property
    def fitted(self) -> Approximation | Unsuitable | None:
        """The approximation, or why there is none, if a method has asked for it."""
        return self.polynomials or self._learned.get(_fit_or_failure)

    @property
    def demand(self) -> fitting.Demand:
        return fitting.Demand(self.matrix, self.functions, self._accuracy, self.paired, self.effort)

    def proven_intervals(self) -> Iterable[Enclosure]:
        if self.options.spectrum is None:
            return fitting.proven_intervals(self.matrix, self.functions)
        rows = self.matrix.shared(sampling.sample_rows)
        return [fitting.promised_interval(self.matrix, self.options.spectrum, rows)]

    def after(self, outcome: Outcome, effort: float) -> "Problem":
        """With the scale that a first run has shown, and a closer enclosure if that now pays."""
        best = self.fitted
        if self.seen is not None or not isinstance(best, Approximation):
            return self
        known = replace(self, seen=self.reduced(outcome).scale, effort=effort)
        if not (4 * best.floor <= known._accuracy(best.enclosure)).all():
            with contextlib.suppress(Unsuitable):
                if ((other := known._fit()).floor < best.floor / 2).any():
                    best = other
        return replace(known, polynomials=best)

    def _fit(self) -> Approximation:
        if self.options.spectrum is not None:
            return self.demand.on(*self.proven_intervals())
        return fitting.fit(self.demand, self.effort / 3, _GUESS_DOUBT if self.seen is None else 1)

    def _accuracy(self, enclosure: Enclosure) -> np.ndarray:
        return self.tolerance(self._guess(enclosure)) / self.need.weight(enclosure.norm)

    def _guess(self, enclosure: Enclosure) -> np.ndarray:
        if self.seen is not None:
            return CAUTION * self.seen
        if enclosure not in self._learned:
            rows = self.matrix.shared(sampling.sample_rows)
            typical = sampling.typical_entries(rows, self.functions, enclosure)
            self._learned[enclosure] = self.quantity.guess(*typical)
        return self._learned[enclosure]


def _fit_or_failure(problem: Problem) -> Approximation | Unsuitable:
    try:
        return problem._fit()
    except Unsuitable as failure:
        return failure
