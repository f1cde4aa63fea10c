"""A list of entries of f(A), or all that matter."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from fastdiag.core.errors import Unsuitable
from fastdiag.matrix.balancing import scaled
from fastdiag.matrix.base import Matrix
from fastdiag.matrix.quasi_toeplitz import QuasiToeplitz
from fastdiag.matrix.recognition import toeplitz_runs
from fastdiag.matrix.stored import require_unmasked
from fastdiag.matrix.toeplitz import Toeplitz, runs_of
from fastdiag.quantities.base import CAUTION, Need, Restore
from fastdiag.quantities.outcome import Outcome, magnitudes

WIDEST_POWERS = 1000  # about the range of a double


def restored(outcome: Outcome, value: Any, numbers: np.ndarray, power: int) -> Outcome:
    """With the `numbers` of its value scaled back, each by 2^power at most."""
    error = scaled(outcome.error, np.array(power)) + 1e-300
    return outcome.but(value=value, error=error, scale=magnitudes(numbers))


class Entries(Need[np.ndarray]):
    """A source's scale takes in the diagonal entries of the rows, so that a tiny one converges."""

    name = "entries"
    takes_lists = True

    def __init__(self, matrix: Matrix, rows: ArrayLike, cols: ArrayLike) -> None:
        super().__init__(matrix)
        self._shape = np.shape(rows)
        if self._shape != np.shape(cols):
            raise ValueError(
                f"rows and cols must have the same shape, but they have {self._shape} "
                f"and {np.shape(cols)}"
            )
        self.rows, self.cols = _indices("rows", rows, self.n), _indices("cols", cols, self.n)

    @property
    def is_empty(self) -> bool:
        return not self.listed

    def ask(self, source: Any) -> Any:
        return source.entries()

    def read(self, whole: np.ndarray) -> np.ndarray:
        return whole[self.rows, self.cols]

    def guess(self, diagonal: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return CAUTION * np.median(np.abs(diagonal), axis=1)

    def present(self, value: np.ndarray) -> np.ndarray:
        return value.reshape(value.shape[:-1] + self._shape)[()]

    def balanced(self, powers: np.ndarray) -> tuple[Need, Restore]:
        def back(outcome: Outcome) -> Outcome:
            shifts = powers[self.rows] - powers[self.cols]
            value = scaled(outcome.value, shifts)
            return restored(outcome, value, value, shifts.max())

        return self, back


class Whole(Need[sp.csr_array]):
    name = "funm"
    everything = True

    def zeros(self, functions: int) -> list:
        return [sp.csr_array((0, 0), dtype=self.dtype)]

    def ask(self, source: Any) -> Any:
        return source.whole()

    def read(self, whole: np.ndarray) -> np.ndarray:
        return whole

    def guess(self, diagonal: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return CAUTION * np.maximum(np.abs(diagonal), rest / 4).max(axis=1)

    def balanced(self, powers: np.ndarray) -> tuple[Need, Restore] | None:
        def back(outcome: Outcome) -> Outcome:
            whole = sp.coo_array(outcome.value[0])
            whole.data = scaled(whole.data, powers[whole.row] - powers[whole.col])
            return restored(outcome, [whole.tocsr()], whole.data[None], np.ptp(powers))

        return (self, back) if np.ptp(powers) <= WIDEST_POWERS else None


class WholeByRuns(Need[QuasiToeplitz]):
    """All of f(T) for a Toeplitz T, in a form whose size ignores n."""

    name = "toeplitz_funm"
    guess = Whole.guess  # type: ignore[assignment]

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix)
        try:
            if matrix.n:
                toeplitz_runs(matrix, explain=True)
        except Unsuitable as refusal:
            raise ValueError(f"toeplitz_funm cannot serve: {refusal}") from None

    def zeros(self, functions: int) -> list:
        return [QuasiToeplitz(runs_of(Toeplitz({}, 0)))]

    def ask(self, source: Any) -> Any:
        return source.runs()


def _indices(name: str, given: ArrayLike, n: int) -> np.ndarray:
    require_unmasked(name, given)
    indices = np.ravel(given)
    if indices.size and indices.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, not dtype {indices.dtype}")
    outside = indices[(indices < 0) | (indices >= np.uint64(n))]
    if outside.size:
        raise ValueError(
            f"{name} holds the index {outside[0]}, which is out of range: A has {n} rows, "
            "numbered from 0"
        )
    return indices.astype(np.int64)
