"""A need of S f(M) S, for a positive diagonal S, from the like need of f(M)."""

import copy

import numpy as np

from fastdiag.core.limits import EPS
from fastdiag.quantities.base import Need, Quantity
from fastdiag.quantities.outcome import Outcome, magnitudes


class Scaled(Quantity):
    def __init__(self, need: Need, scales: np.ndarray) -> None:
        self.name, self._need = need.name, copy.copy(need)
        self._need.with_determinant = False  # that of M is another
        if need.vectors.size:
            self._factors = scales[:, None]
            vars(self._need).pop("_norms", None)
            self._need.vectors = self._factors * need.vectors
        else:
            self._factors = scales[need.rows] * scales[need.cols] if need.listed else scales**2
        self.gain = float(self._factors.max())
        self.shares = self._factors / self.gain if need.on_diagonal else 1.0
        self._least = float(scales[need.rows].min()) ** 2 if need.listed else 0.0

    @staticmethod
    def serves(need: Need) -> bool:
        return bool(need.vectors.size) or need.listed or need.on_diagonal and not need.summed

    @property
    def need(self) -> Need:
        return self._need

    def guess(self, diagonal: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return self.gain * self.need.guess(diagonal, rest)

    def reduce(self, outcome: Outcome, hermitian: bool) -> Outcome:
        value = outcome.value * self._factors
        scale = np.maximum(magnitudes(value), self._least * outcome.scale)
        return outcome.but(
            value=value, error=self.gain * outcome.error + 4 * EPS * scale, scale=scale
        )
