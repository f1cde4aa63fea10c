"""Subgraph centrality: the diagonal of exp(A), with each entry accurate relative to itself."""

from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from fastdiag.matrix.base import Matrix
from fastdiag.matrix.stored import derived_matrix
from fastdiag.quantities.base import Need, Quantity
from fastdiag.quantities.diagonal import Diagonal
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.spectrum import ritz

LARGEST_EXPONENT = 600.0  # beyond it the scaled moments of a small entry underflow
ByNode: TypeAlias = np.ndarray | dict[Hashable, float]


class Centrality(Diagonal[ByNode]):
    """Its value is a dict if the `nodes` are given."""

    relative, guess_slack = True, 30.0

    def __init__(self, matrix: Matrix, nodes: Iterable[Hashable] | None = None) -> None:
        super().__init__(matrix)
        self._nodes, self._matrix = nodes, matrix

    def guess(self, diagonal: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """No entry is below exp(min A[i, i]), if A is Hermitian or has no negative entry."""
        return 0.9 * np.exp([self._matrix.surrogate.diagonal.real.min(initial=LARGEST_EXPONENT)])

    def present(self, value: np.ndarray) -> ByNode:
        return value if self._nodes is None else dict(zip(self._nodes, value.tolist(), strict=True))


class _Normalized(Quantity[ByNode]):
    """A `need` times the `gain`, which is known within a relative `uncertainty`."""

    def __init__(self, problem: Problem, need: Need, gain: float, uncertainty: float) -> None:
        self.name, self.need, self.gain, self._uncertainty = need.name, need, gain, uncertainty
        self._plain, self._is_rough = problem.quantity, uncertainty > problem.options.rtol / 5

    def reduce(self, outcome: Outcome, hermitian: bool) -> Outcome:
        value, own = self.gain * outcome.value, outcome.entry_errors
        errors = self.gain * (outcome.error if own is None else own) + self._uncertainty * np.abs(
            value[0]
        )
        proven = outcome.error_kind == "bound" and self.need.n <= ritz.FEW_ROWS
        kind = "estimate" if outcome.error_kind == "bound" and not proven else outcome.error_kind
        rough = "max_work ends the search for the largest eigenvalue; raise it, or loosen rtol"
        changes = {"error_kind": kind, "cause": outcome.cause or (rough if self._is_rough else "")}
        info = {**outcome.info, "relative_error": np.inf}  # unless each entry is judged on its own
        return outcome.but(
            value=value, error=errors.max(keepdims=True), entry_errors=errors, info=info, **changes
        )

    def present(self, value: Any) -> ByNode:
        return self._plain.present(value)


def normalized(problem: Problem[ByNode]) -> Problem[ByNode]:
    """The centralities over the exponential of the largest eigenvalue."""
    matrix, options = problem.matrix, problem.options
    if not matrix.hermitian:
        raise ValueError("normalized=True needs an undirected graph, or a Hermitian matrix")
    if not matrix.n:
        return problem
    top, margin = ritz.largest_eigenvalue(matrix, options.rtol / 20, options.max_work)
    if top < LARGEST_EXPONENT:
        return problem.about(
            matrix, _Normalized(problem, problem.need, np.exp(-top), np.expm1(margin))
        )
    shifted = derived_matrix(matrix, lambda: matrix.csr - top * sp.eye_array(matrix.n))
    spectrum = options.spectrum and tuple(np.subtract(options.spectrum, top))
    quantity = _Normalized(problem, Diagonal(shifted), 1.0, np.expm1(margin))
    return problem.about(shifted, quantity, spectrum=spectrum)
