"""Jacobi scaling: the inverse of a diagonally dominant matrix, from that with a unit diagonal.

The degree for I + L grows with the root of the largest degree in the graph. For the scaled matrix
it follows the mean one.
"""

import numpy as np

from fastdiag.candidates import Restatement
from fastdiag.core import EPS, Staged, Unsuitable
from fastdiag.core.csr import row_indices
from fastdiag.matrix.stored import rescaled_matrix
from fastdiag.quantities import Problem
from fastdiag.quantities.scaled import Scaled
from fastdiag.spectrum import gershgorin

_GRADED = 16  # tuned: the largest diagonal entry over the least
_FEWEST_ROWS = 2000


def scaled(problem: Problem) -> Staged[Restatement]:
    matrix, options = problem.matrix, problem.options
    inverse = all(f.residue and f.poles == (0,) for f in problem.functions)
    free = problem.quantity is problem.need and not options.spectrum and options.degree is None
    if not (inverse and free and matrix.stored and matrix.n >= _FEWEST_ROWS and not matrix.factors):
        raise Unsuitable("it needs the inverse of a large matrix")
    diagonal, csr = matrix.diagonal.real, matrix.csr
    dominant = matrix.surrogate.survey.gershgorin[0] > 0
    if (
        not dominant
        or diagonal.max() < _GRADED * diagonal.min()
        or 6 * matrix.nbytes > matrix.memory.left
    ):
        raise Unsuitable(
            "it needs a dominant diagonal whose entries differ widely, and room for a copy"
        )
    yield 0.0
    scales = 1 / np.sqrt(diagonal)
    unit = rescaled_matrix(
        matrix, lambda: scales[row_indices(csr)] * scales[csr.indices] * csr.data
    )
    unit.defect = 8 * EPS + matrix.defect / diagonal.min()
    # From this start the bound is Gershgorin's for D^-1 A, which is below 2.
    top = gershgorin.perron_bound(unit, 1.0, 1e-4, np.sqrt(diagonal))
    radius = max(top - 1, 1e-8) + (unit.longest_line + 8) * 4 * EPS
    if radius + unit.defect >= 1:
        raise Unsuitable("A is dominant only within rounding")
    part = problem.about(
        unit, Scaled(problem.need, unit, scales), spectrum=(1 - radius, 1 + radius)
    )
    return Restatement([part], lambda outcomes: part.reduced(outcomes[0]), final=True)
