"""Subgraph centrality (Estrada and Rodriguez-Velazquez, 2005): the diagonal of exp(A).

The entries span many orders of magnitude, so each is computed accurately relative to itself.
"""

from collections.abc import Hashable, Iterable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from fastdiag.matrix.base import Matrix
from fastdiag.matrix.stored import derived_matrix
from fastdiag.quantities.base import Need, Quantity
from fastdiag.quantities.diagonal import Diagonal
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.spectrum import ritz

LARGEST_EXPONENT = 600.0  # tuned: beyond it the scaled moments of a small entry underflow
ByNode: TypeAlias = np.ndarray | dict[Hashable, float]


class Centrality(Diagonal[ByNode]):
    """The diagonal of exp(A), as an array, or as a dict if the `nodes` are given."""

    # `rtol` holds for each entry. Tuned: `guess` is seldom too low by more than `guess_slack`.
    relative, guess_slack = True, 30.0

    def __init__(self, matrix: Matrix, nodes: Iterable[Hashable] | None = None) -> None:
        super().__init__(matrix)
        self._nodes, self._matrix = nodes, matrix

    def guess(self, diagonal: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """A low guess of the smallest entry, which sets the absolute tolerance.

        No entry is below exp(min A[i, i]), if A is Hermitian or has no negative entry. The
        `surrogate` is A, or a stored matrix with the same typical rows.
        """
        return 0.9 * np.exp([self._matrix.surrogate.diagonal.real.min(initial=LARGEST_EXPONENT)])

    def present(self, value: np.ndarray) -> ByNode:
        return value if self._nodes is None else dict(zip(self._nodes, value.tolist(), strict=True))


class _Normalized(Quantity[ByNode]):
    """The centralities x times a factor `gain`, which has a relative `uncertainty`.

    The error of entry i is at most ``gain * error(x_i) + uncertainty * |gain * x_i|``. That is an
    estimate if the largest eigenvalue, and so the uncertainty, comes from Lanczos.
    """

    def __init__(self, problem: Problem, need: Need, gain: float, uncertainty: float) -> None:
        self.name, self.need, self.gain, self._uncertainty = need.name, need, gain, uncertainty
        self._plain, self._is_rough = problem.quantity, uncertainty > problem.options.rtol / 5

    def reduce(self, outcome: Outcome, hermitian: bool) -> Outcome:
        value = self.gain * outcome.value
        given = outcome.error if outcome.entry_errors is None else outcome.entry_errors
        errors = self.gain * given + self._uncertainty * np.abs(value[0])
        proven = outcome.error_kind == "bound" and self.need.n <= ritz.FEW_ROWS
        kind = "estimate" if outcome.error_kind == "bound" and not proven else outcome.error_kind
        rough = "max_work ends the search for the largest eigenvalue; raise it, or loosen rtol"
        cause = outcome.cause or (rough if self._is_rough else "")
        info = {**outcome.info, "relative_error": np.inf}  # unless each entry is judged on its own
        scaled = outcome.but(value=value, error=errors.max(keepdims=True), entry_errors=errors)
        return scaled.but(error_kind=kind, cause=cause, info=info)

    def present(self, value: np.ndarray) -> ByNode:
        return self._plain.present(value)


def normalized(problem: Problem[ByNode]) -> Problem[ByNode]:
    """The problem for the centralities divided by exp(lambda_max).

    If that might overflow, A is shifted by lambda_max instead.
    """
    matrix, options = problem.matrix, problem.options
    if not matrix.hermitian:
        raise ValueError("normalized=True needs an undirected graph, or a Hermitian matrix")
    if not matrix.n:
        return problem
    # `top` is lambda_max to within `margin`, so exp(-top) has the relative error expm1(margin).
    top, margin = ritz.largest_eigenvalue(matrix, options.rtol / 20, options.max_work)
    if top < LARGEST_EXPONENT:
        quantity = _Normalized(problem, problem.need, np.exp(-top), np.expm1(margin))
        return problem.about(matrix, quantity)
    shifted = derived_matrix(matrix, lambda: matrix.csr - top * sp.eye_array(matrix.n))
    spectrum = options.spectrum and tuple(np.subtract(options.spectrum, top))
    quantity = _Normalized(problem, Diagonal(shifted), 1.0, np.expm1(margin))
    return problem.about(shifted, quantity, spectrum=spectrum)
