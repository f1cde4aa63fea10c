"""The gradient of trace(f(A)) with respect to the stored entries of A.

The derivative with respect to A[i, j] is f'(A)[j, i], so the gradient is a list of entries of
f'(A).

That list is the `need`, which a method computes. `reduce` derives the gradient's error from the
list's, which grows by the factor `gain`.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation.derivatives import differentiated
from fastdiag.core import EPS, LimitError, Unsuitable
from fastdiag.core.csr import row_indices
from fastdiag.quantities.base import Quantity
from fastdiag.quantities.entries import EntryList
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem


class Gradient(Quantity[sp.csr_array]):
    """f'(A)^T on a pattern, from the entries of g(A), where f' = `factor` g up to `misfit`.

    The error is ``|factor| error(g(A)) + misfit``, and the rounding of the product. The list also
    has the whole diagonal. For an exponential, g is f, so that diagonal sums to trace(f(A)).
    This sum, or log det A from a factorisation, is reported in ``info["value"]``. `trace` is the
    problem that is differentiated.
    """

    name = "gradient"

    def __init__(
        self, trace: Problem, pattern: sp.csr_array, factor: complex, misfit: float
    ) -> None:
        matrix, function = trace.matrix, trace.functions[0]
        self.trace, self._pattern, self._factor, self._misfit = trace, pattern, factor, misfit
        self.gain, all_rows = abs(factor) or 1.0, np.arange(matrix.n if pattern.nnz else 0)
        sides = [row_indices(pattern).astype(np.int64), pattern.indices.astype(np.int64)]
        # For a real symmetric A, f'(A) is its own transpose. `original` is the caller's matrix, if
        # that was symmetrised on input.
        transposed = matrix.is_complex or matrix.original or not matrix.hermitian
        self.need = need = EntryList(matrix, *(sides[::-1] if transposed else sides))
        need.with_diagonal(all_rows).with_determinant = function.logarithm
        need.on_pattern = pattern.nnz == matrix.nnz == (matrix.original or matrix).nnz
        need.lines = all_rows, all_rows
        if need.on_pattern and pattern.nnz:  # this spares a pass over the list
            offsets = np.append(matrix.offsets[matrix.offsets != 0], 0)
            need.offsets = -offsets if transposed else offsets

    def reduce(self, outcome: Outcome, hermitian: bool) -> Outcome:
        scale, info = abs(self._factor) * outcome.scale, dict(outcome.info)
        error = abs(self._factor) * outcome.error + self._misfit + 2 * EPS * scale
        need, rate = self.need, self.trace.functions[0].rate
        if rate and not need.is_empty:
            total = outcome.value[0, need.rows == need.cols].sum()
            info["value"] = total.real if self.trace.matrix.hermitian and not rate.imag else total
            info["value_error"] = need.n * float(outcome.error[0] + 64 * EPS * outcome.scale[0])
        elif outcome.log_determinant:
            info["value"], info["value_error"] = outcome.log_determinant
        kind = "estimate" if self._misfit else outcome.error_kind
        return outcome.but(error=error, scale=scale, error_kind=kind, info=info)

    def present(self, value: np.ndarray) -> sp.csr_array:
        data, pattern = value[: self._pattern.nnz], self._pattern
        data = data if self._factor == 1 else self._factor * data
        return sp.csr_array((data, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)

    def blame(self, refusal: ValueError) -> ValueError:
        return without_derivative(self.trace, refusal)


def without_derivative(problem: Problem, refusal: ValueError) -> ValueError:
    """The error for the caller, from a refusal to approximate f'."""
    if isinstance(refusal, LimitError):
        return refusal
    name = problem.functions[0].name
    return ValueError(f"f = {name} has no derivative to be had on the spectrum of A: {refusal}")


def require_differentiable(problem: Problem) -> None:
    """Raise unless there is one function, without a jump, and A has entries."""
    function = problem.functions[0]
    if problem.several:
        raise TypeError("f must be one function for a gradient, and not a list")
    if not problem.operand.has_entries:
        raise TypeError("a gradient is by the entries of A, and this A has none to show")
    if not function.derivative and (function.jump or function.pseudo):
        reason = f"it jumps when an eigenvalue passes {function.poles[0]:g}"
        raise without_derivative(problem, Unsuitable(reason))


def gradient_of(problem: Problem, stored: sp.csr_array | None = None) -> Problem[sp.csr_array]:
    """The problem of the gradient, from that of a trace.

    `stored` is the pattern, if it has more than the nonzeros of A. If f' is not known, the series
    of f is differentiated.
    """
    require_differentiable(problem)
    matrix, options, (function,) = problem.matrix, problem.options, problem.functions
    matrix.memory.reserve("the gradient", 16.0 * matrix.nnz, temporary=44.0 * matrix.nnz)
    polynomial, misfit = None, 0.0
    try:
        if function.derivative:
            factor, derivative = function.derivative()
        elif matrix.n:
            enclosure, factor = problem.approximation.enclosure, 1.0
            derivative, polynomial, misfit = differentiated(function, matrix, enclosure)
        else:
            factor, derivative = 1.0, function
    except Unsuitable as refusal:
        raise without_derivative(problem, refusal) from None
    pattern = (matrix.original or matrix).csr if stored is None else stored
    derivative = replace(derivative, name=f"the derivative of {function.name}")
    quantity = Gradient(problem, pattern, factor, misfit)
    return Problem(quantity, matrix, (derivative,), options, polynomials=polynomial)
