"""The exponential of a tiny real matrix, by Taylor's series with scaling and squaring.

Both commit errors of at most a multiple of exp(|tA|), entry by entry.
"""

import math
from collections.abc import Iterator

import numpy as np

from fastdiag.candidates import Candidate
from fastdiag.core import EPS, Staged, Unsuitable
from fastdiag.methods.dense import reading
from fastdiag.quantities import Outcome, Problem
from fastdiag.runtime import cost
from fastdiag_kernels.polynomial import taylor as kernel

_MOST_ROWS, _MOST_NORM = 64, 64
_LOOSEST = 1e-10  # relative; eigenvalues do better than this, whatever the tolerance
_LANES = (0,) * kernel.WIDTH


def estimate(problem: Problem) -> Staged[Candidate]:
    matrix, rate = problem.matrix, problem.functions[0].rate
    free = problem.options.spectrum is problem.options.degree is problem.options.samples is None
    plain = free and matrix.stored and not (matrix.is_complex or matrix.defect)
    if not (rate and not rate.imag and plain and matrix.n <= min(_MOST_ROWS, matrix.nnz - 1)):
        raise Unsuitable("it needs the exponential of a tiny real matrix")
    size = abs(rate) * max(map(abs, matrix.surrogate.survey.gershgorin))
    if size > _MOST_NORM:
        raise Unsuitable("it needs an exponential of a modest norm")
    yield (work := cost(calls=10, blas=10 * matrix.n**3))
    return Candidate(
        lambda _: _run(problem, float(rate.real), size), work, 64.0 * matrix.n**2, "bound"
    )


def _run(problem: Problem, t: float, size: float) -> Iterator[Outcome]:
    """Yields nothing if the bound is too loose to be worth reporting."""
    matrix, need, squarings = problem.matrix.surrogate, problem.need, max(math.frexp(size)[1], 0)
    n, csr = matrix.n, matrix.csr
    work = np.zeros((2, n, -(-n // kernel.WIDTH) * kernel.WIDTH))
    norm, positive = kernel.exponential(
        csr.indptr, csr.indices, csr.data, t, squarings, work, _LANES
    )
    roundings = 2**squarings * (kernel.DEGREE * (matrix.survey.longest_row + 4) + n + 1)
    error = EPS * roundings * (norm if positive else math.exp(size)) * need.weight(np.inf)
    value = np.array(need.read(work[squarings % 2, :, :n]))[None]
    outcome = reading.outcome(problem, value, np.array([error]), "bound")
    if error <= _LOOSEST * outcome.scale[0]:
        yield outcome
