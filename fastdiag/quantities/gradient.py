"""The derivative of a trace by each stored entry of A, which is f'(A) transposed."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation.derivatives import differentiated
from fastdiag.core.errors import LimitError, Unsuitable
from fastdiag.core.limits import EPS, require_memory
from fastdiag.quantities.base import Need
from fastdiag.quantities.entries import Entries
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem


class Gradient(Entries):
    """The entries of g(A), where f' is `factor` times g up to `doubt`.

    For an exponential the list also has the whole diagonal, whose sum is the trace `of`.
    """

    name = "gradient"

    def __init__(self, of: Problem, pattern: sp.csr_array, factor: complex, doubt: float) -> None:
        Need.__init__(self, matrix := of.matrix)
        self.of, self._pattern, self._factor, self._doubt = of, pattern, factor, doubt
        self.gain, self.with_determinant = abs(factor) or 1.0, of.functions[0].logarithm
        self.rows = np.repeat(np.arange(self.n), np.diff(pattern.indptr))
        self.cols = pattern.indices.astype(np.int64)
        self.on_pattern = pattern.nnz == matrix.nnz == (matrix.original or matrix).nnz
        self._main = None
        if of.functions[0].rate and self.listed:
            self._main = np.flatnonzero(self.rows == self.cols)
            if len(self._main) < self.n:
                bare = np.delete(np.arange(self.n), self.rows[self._main])
                self._main = np.append(self._main, pattern.nnz + np.arange(len(bare)))
                self.rows, self.cols = np.append(self.rows, bare), np.append(self.cols, bare)
        swapped = matrix.is_complex or matrix.original or not matrix.hermitian
        if swapped:
            self.rows, self.cols = self.cols, self.rows
        if self.on_pattern and self.listed:  # these spare passes over the list
            offsets = np.append(matrix.offsets[matrix.offsets != 0], 0)
            self.offsets = -offsets if swapped else offsets
            if self._main is not None or matrix.hermitian and np.diff(pattern.indptr).all():
                self.lines = np.arange(self.n), np.arange(self.n)

    def guess(self, diagonal: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return self.gain * super().guess(diagonal, rest)

    def reduce(self, outcome: Outcome, hermitian: bool) -> Outcome:
        scale, info = abs(self._factor) * outcome.scale, dict(outcome.info)
        error = abs(self._factor) * outcome.error + self._doubt + 2 * EPS * scale
        if self._main is not None:
            total = outcome.value[0, self._main].sum()
            real = self.of.matrix.hermitian and not self.of.functions[0].rate.imag
            info["value"] = total.real if real else total
            info["value_error"] = self.n * float(outcome.error[0] + 64 * EPS * outcome.scale[0])
        kind = "estimate" if self._doubt else outcome.error_kind
        return outcome.but(error=error, scale=scale, error_kind=kind, info=info)

    def present(self, value: np.ndarray) -> sp.csr_array:
        data, pattern = value[: self._pattern.nnz], self._pattern
        data = data if self._factor == 1 else self._factor * data
        return sp.csr_array((data, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)

    def blame(self, refusal: ValueError) -> ValueError:
        return without_derivative(self.of, refusal)


def without_derivative(problem: Problem, refusal: ValueError) -> ValueError:
    if isinstance(refusal, LimitError):
        return refusal
    name = problem.functions[0].name
    return ValueError(f"f = {name} has no derivative to be had on the spectrum of A: {refusal}")


def require_differentiable(problem: Problem) -> None:
    function = problem.functions[0]
    if problem.several:
        raise TypeError("f must be one function for a gradient, and not a list")
    if not problem.matrix.has_entries:
        raise TypeError("a gradient is by the entries of A, and this A has none to show")
    if not function.derivative and (function.jump or function.pseudo):
        reason = f"it jumps when an eigenvalue passes {function.poles[0]:g}"
        raise without_derivative(problem, Unsuitable(reason))


def gradient_of(problem: Problem, stored: sp.csr_array | None = None) -> Problem[sp.csr_array]:
    """From the problem of a trace. `stored` is the pattern, if it has more than A's nonzeros."""
    matrix, options, (function, *_) = problem.matrix, problem.options, problem.functions
    require_differentiable(problem)
    require_memory("the gradient", 60.0 * matrix.nnz, options.max_memory)
    polynomial, doubt = None, 0.0
    try:
        if function.derivative:
            factor, slope = function.derivative()
        elif matrix.n:
            enclosure, factor = problem.approximation.enclosure, 1.0
            slope, polynomial, doubt = differentiated(function, matrix, enclosure)
        else:
            factor, slope = 1.0, function
    except Unsuitable as refusal:
        raise without_derivative(problem, refusal) from None
    pattern = (matrix.original or matrix).csr if stored is None else stored
    slope = replace(slope, name=f"the derivative of {function.name}")
    quantity = Gradient(problem, pattern, factor, doubt)
    return Problem(quantity, matrix, (slope,), options, polynomials=polynomial)  # type: ignore[arg-type]
