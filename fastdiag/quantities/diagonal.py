"""The main diagonal of f(A), and its sum."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from fastdiag.core.errors import LimitError
from fastdiag.matrix.base import Matrix
from fastdiag.quantities.base import CAUTION, Need, V


class Diagonal(Need[V]):
    name = "diagonal"
    on_diagonal = takes_lists = True

    def ask(self, source: Any) -> Any:
        return source.diagonal()

    def read(self, whole: np.ndarray) -> np.ndarray:
        return whole.diagonal()

    def guess(self, diagonal: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return CAUTION * np.abs(diagonal).max(axis=1)


class Centrality(Diagonal[np.ndarray | dict[Hashable, float]]):
    """The diagonal of the exponential, by node if there are `nodes`."""

    relative = True

    def __init__(self, matrix: Matrix, nodes: Iterable[Hashable] | None, normalized: bool) -> None:
        super().__init__(matrix)
        self._nodes, self.normalized = nodes, normalized
        if normalized and not matrix.hermitian:
            raise ValueError("normalized=True needs an undirected graph, or a Hermitian matrix")

    def present(self, value: np.ndarray) -> np.ndarray | dict[Hashable, float]:
        return value if self._nodes is None else dict(zip(self._nodes, value.tolist(), strict=True))


class Trace(Need[V]):
    name = "trace"
    on_diagonal = summed = takes_lists = takes_moments = True

    def ask(self, source: Any) -> Any:
        return source.trace()

    def read(self, whole: np.ndarray) -> np.ndarray:
        return np.asarray(whole.trace())

    def weight(self, norm: float) -> float:
        return self.n

    def guess(self, diagonal: np.ndarray, rest: np.ndarray) -> np.ndarray:
        mean = np.abs((diagonal / diagonal.shape[1]).sum(axis=1))
        return CAUTION * self.n * np.minimum(mean, 1e308 / self.n)  # a run reports an overflow


class LogDeterminant(Trace[np.float64]):
    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix)
        if not matrix.hermitian:
            raise ValueError(
                "A is not Hermitian, and so not positive definite, as logdet needs; "
                "fd.slogdet serves any nonsingular A"
            )

    def blame(self, refusal: ValueError) -> ValueError:
        if isinstance(refusal, LimitError) or "positive definite" in str(refusal):
            return refusal
        return type(refusal)(
            f"A is not positive definite, or too nearly singular to tell: {refusal}"
        )


class LogModulus(Need[np.float64]):
    """log |det A|. A source puts the two parts of the sign in the outcome's info."""

    name = "slogdet"
    signed = True

    def zeros(self, functions: int) -> np.ndarray:
        return np.zeros(functions)

    def ask(self, source: Any) -> Any:
        return source.log_modulus()


class Entropy(Trace[np.float64]):
    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix)
        if not matrix.hermitian:
            raise ValueError("rho is not Hermitian, so it is no density matrix")
