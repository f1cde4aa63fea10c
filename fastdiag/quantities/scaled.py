"""The diagonal, entries or products of S f(M) S, for a positive diagonal S, from those of f(M).

Those of f(M) are the `need`, which a method computes. Their error grows by at most the factor
`gain`. For a diagonal, `shares` holds each row's own factor divided by `gain`.
"""

import numpy as np

from fastdiag.core import EPS
from fastdiag.matrix.base import Matrix
from fastdiag.quantities.base import Kind, Need, Quantity
from fastdiag.quantities.entries import EntryList
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.products import Products


class Scaled(Quantity):
    """The diagonal, listed entries or products of S f(M) S, where S = diag(`scales`).

    Each number of the need is multiplied by a factor: s_i s_j for entry (i, j), and s_i for row i
    of f(M) (S b). So the error is at most the largest factor times that of the need, plus rounding.
    """

    has_own_scale = True

    def __init__(self, need: Need, M: Matrix, scales: np.ndarray) -> None:
        self.name, self.need, self._factors = need.name, need, scales**2
        if need.kind is Kind.PRODUCTS:
            self._factors = scales[:, None]
            self.need = Products(M, self._factors * need.vectors)
        elif isinstance(need, EntryList):
            self._factors = scales[need.rows] * scales[need.cols]
            self.need = EntryList(M, need.rows, need.cols)  # without the determinant of M
            self.need.on_pattern = need.on_pattern
        self.gain = float(self._factors.max())
        self.shares = self._factors / self.gain if need.on_diagonal else 1.0

    def reduce(self, outcome: Outcome, hermitian: bool) -> Outcome:
        scaled = outcome.but(value=outcome.value * self._factors)
        return scaled.but(error=self.gain * outcome.error + 4 * EPS * scaled.scale)
