"""Polynomials that stand in for f at A: their coefficients, their error, and the degree to use."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation.rounding import Rounding
from fastdiag.approximation.series import Series
from fastdiag.core import cached_property
from fastdiag.matrix.base import Matrix
from fastdiag.runtime import cost
from fastdiag.spectrum import Enclosure

_MOST_SHARPENED = 2**14  # terms; the sharp bound on rounding costs their square


class Approximation:
    """The partial sums p_k of the series of one or more functions on one enclosure.

    Errors are arrays with one number a function. They bound the enclosure's norm of
    f(A) - p_k(A), and so each of its entries, for A and for each of its principal submatrices.

    Rounding errors cancel in a series that `oscillates`. The usual bound ignores that. The sharp
    one is costly, so planning only guesses it, and `sharpen` computes it where a result needs it.
    """

    def __init__(
        self,
        matrix: Matrix,
        enclosure: Enclosure,
        series: Series,
        paired: bool = False,
        oscillates: np.ndarray | bool = False,
    ) -> None:
        """`paired` says that a method may take inner products of the recurrence's vectors."""
        self.enclosure, self.series = enclosure, series
        self.resolved, self.flat = bool(series.resolved.all()), series.flat
        self.last_degree = series.coefficients.shape[1] - 1
        sizes = np.abs(series.coefficients)
        self._tails = np.zeros(sizes.shape)
        self._tails[:, :-1] = enclosure.faber_bound * np.cumsum(sizes[:, :0:-1], axis=1)[:, ::-1]
        self._tails += series.remainder[:, None]
        self._model = Rounding.of(matrix, enclosure, self.last_degree, paired)
        self._growth = np.full(len(sizes), np.inf) if paired else series.growth
        self._roundings = self._model.errors(sizes, self._growth)
        sharpens = enclosure.norm == 2 and self.last_degree < _MOST_SHARPENED
        self._can_sharpen = np.full(len(sizes), sharpens) & oscillates

    @property
    def error_kind(self) -> str:
        return "bound" if self.enclosure.proven and self.resolved else "estimate"

    @property
    def is_complex(self) -> bool:
        return self.series.coefficients.dtype.kind == "c"

    def coefficients(self, degree: int) -> np.ndarray:
        """One row of degree + 1 coefficients for each function."""
        known = self.series.coefficients
        padded = np.zeros((len(known), degree + 1), known.dtype)
        padded[:, : self.last_degree + 1] = known[:, : degree + 1]
        return padded

    def truncation(self, degree: int) -> np.ndarray:
        return self._tails[:, min(degree, self.last_degree)]

    def ends(self, degree: int, room: np.ndarray) -> np.ndarray:
        """For each function, the least degree whose truncation is within `room` of this one's."""
        return (self._tails <= (self.truncation(degree) + room)[:, None]).argmax(axis=1)

    def rounding(self, degree: int) -> np.ndarray:
        """The error of evaluating p_k at A by its recurrence."""
        return self._roundings[:, min(degree, self.last_degree)]

    def error(self, degree: int) -> np.ndarray:
        return self.truncation(degree) + self.rounding(degree)

    def expected_error(self, degree: int) -> np.ndarray:
        """About what `error` would be, after `sharpen`."""
        return self._expected[:, min(degree, self.last_degree)]

    @cached_property
    def _expected(self) -> np.ndarray:
        """Tuned: the sharp bound is smaller by about a twentieth of the number of terms."""
        if not self._can_sharpen.any():
            return self._tails + self._roundings
        gains = np.where(np.isinf(self._growth), np.maximum(self.series.lengths / 20, 1), 2)
        return self._tails + self._roundings / np.where(self._can_sharpen, gains, 1)[:, None]

    @property
    def floor(self) -> np.ndarray:
        """The least `expected_error` of any degree."""
        return self._expected.min(axis=1)

    def degree_for(self, accuracy: float | np.ndarray) -> int:
        """The least degree with ``error <= accuracy``, or else the least that nears the floor."""
        accuracy = np.reshape(accuracy, (-1, 1))
        errors, floor = self._tails + self._roundings, self.floor[:, None]
        reached = errors <= accuracy
        if not reached.any(axis=1).all():
            goal = np.maximum(1.1 * floor, np.where(self._can_sharpen[:, None], accuracy / 4, 0))
            reached = np.where(reached.any(axis=1)[:, None], reached, self._expected <= goal)
        return int(reached.argmax(axis=1).max())

    def sharpen(self, wanted: np.ndarray | bool, allows: Callable[[float], bool]) -> bool:
        """Sharpen the rounding of the `wanted` functions if that work is allowed, and say so."""
        rows = np.flatnonzero(self._can_sharpen & wanted)
        coefficients, known = self.series.coefficients[rows], self._growth[rows]
        count = self._model.anchors(known)
        if affordable := bool(count) and allows(cost(clenshaw=count * self.last_degree**2)):
            growth = self._model.true_growths(coefficients, known)
            self._roundings[rows] = self._model.errors(np.abs(coefficients), growth)
        self._can_sharpen[rows] = False
        vars(self).pop("_expected", None)
        return affordable

    def times(
        self, matrix: np.ndarray | sp.csr_array | Matrix, vectors: np.ndarray, degree: int
    ) -> np.ndarray:
        """p_k(matrix) @ vectors for each function, by the recurrence in plain products."""
        return polynomial_times(
            self.enclosure, self.series.coefficients[:, : degree + 1], matrix, vectors
        )


def polynomial_times(
    enclosure: Enclosure,
    coefficients: np.ndarray,
    matrix: np.ndarray | sp.csr_array | Matrix,
    vectors: np.ndarray,
) -> np.ndarray:
    """The sum of ``coefficients[j, k] F_k(B) vectors`` for each j."""
    steps = range(coefficients.shape[1])
    terms = enclosure.terms(shifted(matrix, enclosure.center), (0.0, vectors), steps)
    products = (np.multiply.outer(coefficients[:, k], term) for k, (_, term) in enumerate(terms))
    return sum(products, next(products))


def shifted(matrix: np.ndarray | sp.csr_array | Matrix, center: complex) -> Callable:
    """The product with A - center. Entries are shifted first, so rounding follows the spread."""
    if isinstance(matrix, Matrix):
        return lambda vectors: matrix.multiply(vectors) - center * vectors
    identity = sp.eye_array if sp.issparse(matrix) else np.identity
    return (matrix - center * identity(matrix.shape[0]) if center else matrix).dot
