"""The short way to `dense` for the exponential of a tiny real matrix. It prices nothing.

Taylor's series and squarings commit errors of at most a multiple of exp(|tA|), entry by entry.
"""

import math

import numpy as np

from fastdiag.core.limits import EPS
from fastdiag.methods.dense import reading
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag_kernels import small as kernel

_MOST_ROWS, _MOST_NORM = 64, 64
_LEAST_CAP = 1e8  # of work and of memory
_LOOSEST = 1e-10  # relative; eigenvalues do better than this, whatever the tolerance
_LANES = (0,) * kernel.WIDTH


def _suits(problem: Problem) -> bool:
    matrix, options, need = problem.matrix, problem.options, problem.need
    rate = problem.functions[0].rate if len(problem.functions) == 1 else 0
    return (
        bool(rate and not rate.imag and matrix.stored and not matrix.is_complex)
        and matrix.n <= min(_MOST_ROWS, matrix.nnz - 1)
        and problem.quantity is need
        and (need.on_diagonal or need.everything or need.listed)
        and not (need.normalized or matrix.defect)
        and options.method == "auto"
        and options.degree is options.samples is options.spectrum is None
        and min(options.max_work, options.max_memory) >= _LEAST_CAP
    )


def attempt(problem: Problem) -> Outcome | None:
    """None unless it meets the tolerance."""
    if not _suits(problem):
        return None
    matrix, need, t = problem.matrix.surrogate, problem.need, problem.functions[0].rate.real
    n, csr, (low, high) = matrix.n, matrix.csr, matrix.survey.gershgorin
    if (size := abs(t) * max(-low, high)) > _MOST_NORM:
        return None
    squarings = max(math.frexp(size)[1], 0)
    work = np.zeros((2, n, -(-n // kernel.WIDTH) * kernel.WIDTH))
    norm, positive = kernel.exponential(
        csr.indptr, csr.indices, csr.data, float(t), squarings, work, _LANES
    )
    roundings = 2**squarings * (kernel.DEGREE * (matrix.survey.longest_row + 4) + n + 1)
    error = EPS * roundings * (norm if positive else math.exp(size)) * need.weight(np.inf)
    whole = work[squarings % 2, :, :n]
    value = np.array(need.read(whole))[None]
    outcome = reading.outcome(problem, value, np.array([error]), "bound", whole.diagonal()[None])
    options, scale = problem.options, float(outcome.scale[0])
    if error > _LOOSEST * scale:
        return None
    if need.relative:
        scale = float(np.abs(value).min())
        info = {"relative_error": error / max(scale, 1e-300)}
        outcome = Outcome(value, outcome.error, np.array([scale]), "bound", None, info)
    return outcome if outcome.error[0] <= max(options.atol, options.rtol * scale) else None
