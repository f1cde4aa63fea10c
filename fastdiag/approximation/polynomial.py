"""Polynomials that stand in for f at A: their coefficients, their error, and the degree to use."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation.rounding import Rounding
from fastdiag.approximation.series import Series
from fastdiag.matrix.base import Matrix


class Approximation:
    """Partial sums p_k of the series of one or more functions on one enclosure.

    Errors are arrays with one number a function. They bound the enclosure's norm of
    f(A) - p_k(A), and so each of its entries, for A and for each of its principal submatrices.

    See `Rounding.errors` for `cancelling`.
    """

    def __init__(
        self, series: Sequence[Series], rounding: Rounding, cancelling: bool = False
    ) -> None:
        self.enclosure = enclosure = rounding.enclosure
        self.series = series
        self.resolved = all(one.resolved for one in series)
        self.flat = np.array([one.flat for one in series])
        self.last_degree = len(rounding.terms) - 1
        dtype = np.result_type(*(one.coefficients for one in series))
        self._coefficients = np.zeros((len(series), self.last_degree + 1), dtype)
        for row, one in zip(self._coefficients, series, strict=True):
            row[: len(one.coefficients)] = one.coefficients
        sizes = np.abs(self._coefficients)
        self._tails = np.zeros(sizes.shape)
        self._tails[:, :-1] = enclosure.faber_bound * np.cumsum(sizes[:, :0:-1], axis=1)[:, ::-1]
        self._tails += np.array([[one.remainder] for one in series])
        growths = [one.growth for one in series]
        self._roundings = rounding.errors(self._coefficients, growths, cancelling)

    @property
    def error_kind(self) -> str:
        return "bound" if self.enclosure.proven and self.resolved else "estimate"

    @property
    def is_complex(self) -> bool:
        return self._coefficients.dtype.kind == "c"

    def coefficients(self, degree: int) -> np.ndarray:
        """One row of degree + 1 coefficients for each function."""
        padded = np.zeros((len(self._coefficients), degree + 1), self._coefficients.dtype)
        padded[:, : self.last_degree + 1] = self._coefficients[:, : degree + 1]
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

    @property
    def floor(self) -> np.ndarray:
        """The least error of any degree."""
        return (self._tails + self._roundings).min(axis=1)

    def degree_for(self, accuracy: float | np.ndarray) -> int:
        """The least degree with ``error <= accuracy``, or else the least that nears the floor."""
        floor = self.floor
        goal = np.where(floor <= accuracy, accuracy, 1.1 * floor)
        return int((self._tails + self._roundings <= goal[:, None]).argmax(axis=1).max())

    def times(
        self, matrix: np.ndarray | sp.csr_array | Matrix, vectors: np.ndarray, degree: int
    ) -> np.ndarray:
        """p_k(matrix) @ vectors for each function, by the recurrence in plain products."""
        center, radius = self.enclosure.center, self.enclosure.radius
        coefficients = self.coefficients(min(degree, self.last_degree))
        product = _shifted(matrix, center)
        previous, current = vectors, vectors
        total = np.multiply.outer(coefficients[:, 0], vectors)
        for k, weight in enumerate(self.enclosure.recall(coefficients.shape[1] - 1), 1):
            previous, current = current, product(current) / radius - weight * previous
            total = total + np.multiply.outer(coefficients[:, k], current)
        return total


def _shifted(matrix: np.ndarray | sp.csr_array | Matrix, center: complex) -> Callable:
    """Entries are shifted first, so that rounding follows the spread and not the center."""
    if isinstance(matrix, Matrix):
        return lambda vectors: matrix.multiply(vectors) - center * vectors
    identity = sp.eye_array if sp.issparse(matrix) else np.identity
    return (matrix - center * identity(matrix.shape[0]) if center else matrix).dot
