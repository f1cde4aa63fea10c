"""The density of states, in all or at some rows. Its functions are a peak for each energy."""

import numpy as np
from numpy.typing import ArrayLike

from fastdiag.approximation import sampling
from fastdiag.core.limits import EPS
from fastdiag.matrix.base import Matrix
from fastdiag.quantities.base import Need, Quantity
from fastdiag.quantities.diagonal import Trace
from fastdiag.quantities.entries import Entries
from fastdiag.quantities.outcome import Outcome


def spectral_need(matrix: Matrix, rows: ArrayLike | None) -> Need:
    """The trace, or the diagonal in these rows, of a matrix whose eigenvalues are real."""
    if not matrix.hermitian:
        raise ValueError(
            "A is not Hermitian, so its eigenvalues need not be real, and it has no density on "
            "the axis of energies"
        )
    if not matrix.n:
        raise ValueError("A has no rows, and so no eigenvalues")
    if rows is None:
        return Trace(matrix)
    if np.ndim(rows) != 1:
        raise ValueError(f"rows must be a list of indices, but its shape is {np.shape(rows)}")
    return Entries(matrix, rows, rows)


class Density(Quantity[np.ndarray]):
    """All energies share one error and one scale, which is no less than the mean density."""

    name = "density"
    takes_lists = takes_moments = True

    def __init__(self, matrix: Matrix, rows: ArrayLike | None, broadening: float) -> None:
        if matrix.moments:
            rows = matrix.moments.rows if rows is None else rows
        self._need = spectral_need(matrix, rows)
        self.gain = 1 / self._need.weight(2)
        if matrix.moments:
            width = np.ptp(matrix.moments.interval)
        elif matrix.has_entries:
            width = np.ptp(matrix.surrogate.survey.gershgorin)
        else:
            width = 6 * matrix.shared(sampling.sample_rows).deviation.max()
        self._least = 1 / (width + 4 * broadening)

    @property
    def need(self) -> Need:
        return self._need

    def guess(self, diagonal: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return np.full(len(diagonal), self._least)

    def reduce(self, outcome: Outcome, hermitian: bool) -> Outcome:
        value = self.gain * outcome.value.real[None]
        scale = np.abs(value).max(initial=self._least)[None]
        error = self.gain * outcome.error.max() + 2 * EPS * scale
        return outcome.but(value=value, error=error, scale=scale)

    def blame(self, refusal: ValueError) -> ValueError:
        return type(refusal)(f"{refusal} The cause is a broadening so narrow beside the spectrum.")
