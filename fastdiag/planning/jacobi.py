"""The inverse of a diagonally dominant matrix, scaled to a unit diagonal.

The degree for I + L grows with the root of the largest degree in the graph. For the scaled matrix
it follows the mean one.
"""

import dataclasses

import numpy as np
import scipy.sparse as sp

from fastdiag.core.limits import EPS, Remainder
from fastdiag.factorization.factor import known
from fastdiag.matrix.stored import stored_matrix
from fastdiag.quantities.problem import Problem
from fastdiag.quantities.scaled import Scaled

_GRADED = 16  # the largest diagonal entry over the mean, or the mean over the least
_FEWEST_ROWS = 2000
_POWER_STEPS = 12


def restated(problem: Problem) -> Problem | None:
    matrix, options, need = problem.matrix, problem.options, problem.need
    inverse = all(f.residue and f.poles == (0,) and not f.pseudo for f in problem.functions)
    if not (inverse and matrix.hermitian and matrix.stored and matrix.n >= _FEWEST_ROWS):
        return None
    if problem.quantity is not need or not Scaled.serves(need) or matrix.shared(known):
        return None
    if (
        options.method in ("direct", "rational", "dense")
        or options.spectrum
        or options.degree is not None
    ):
        return None
    diagonal, size = matrix.diagonal.real, 2.0 * matrix.csr.data.nbytes
    if matrix.surrogate.survey.gershgorin[0] <= 0 or diagonal.max() < _GRADED * diagonal.min():
        return None
    if size > options.max_memory / 4:
        return None
    csr, scales = matrix.csr, 1 / np.sqrt(diagonal)
    data = csr.data * (np.repeat(scales, np.diff(csr.indptr)) * scales[csr.indices])
    unit = stored_matrix(sp.csr_array((data, csr.indices, csr.indptr), csr.shape))
    unit.defect += 8 * EPS + matrix.defect / diagonal.min()
    reach = _reach(unit.csr, np.sqrt(diagonal)) + (unit.surrogate.longest_line + 8) * 2 * EPS
    if reach + unit.defect >= 1:
        return None
    left = Remainder.of(options.max_memory, size / 2)
    changed = dataclasses.replace(options, spectrum=(1 - reach, 1 + reach), max_memory=left)
    return Problem(Scaled(need, scales), unit, problem.functions, changed, problem.several)


def _reach(unit: sp.csr_array, x: np.ndarray) -> float:
    """Collatz and Wielandt's bound on the part off the diagonal. At `x` it is below 1."""
    sizes, best = abs(unit), np.inf
    for _ in range(_POWER_STEPS):
        image = sizes @ x
        best, x = min(best, float((image / x).max()) - 1), image - 0.8 * x
    return max(best, 1e-8)
