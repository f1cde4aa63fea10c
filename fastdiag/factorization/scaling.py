"""The row and column scales of a matrix that needs pivoting, and a matching of its large entries.

Ruiz's equilibration brings the largest entry of each row and column near 1. If the diagonal is then
large too, nothing more is needed. Otherwise a weighted matching (Duff and Koster, 2001) finds a row
for each column, and scales so that those entries are near 1. Most pivots then pass their threshold,
even if the rows stay in place. A symmetric matrix takes the geometric mean of the row and column
scales (Duff and Pralet, 2005). All scales are powers of two.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.runtime import execution
from fastdiag_kernels.ordering import matching
from fastdiag_kernels.ordering.scaling import equilibrate, geometric_powers

_GRADED = 2.0**6  # tuned: a ratio of Ruiz's scales beyond which a second start is tried
_MAX_POWER = 300  # of a scale from the second start or the matching, so that no product overflows


class Scaling(NamedTuple):
    """Row and column scales, and the row that is matched to each column, or None for its own."""

    left: np.ndarray
    right: np.ndarray
    rows: np.ndarray | None


class StructurallySingular(Exception):
    """No values make this pattern nonsingular, since a largest matching leaves out this `row`."""

    def __init__(self, row: int) -> None:
        self.row = row


def scaling(csr: sp.csr_array, symmetric: bool) -> Scaling:
    """The scales and the matching. `symmetric` asks for equal scales of rows and columns."""
    left, right = _equilibrated(csr, symmetric)
    state, free = matching.begin(csr.indptr, csr.indices, csr.data, left, right)
    if not len(free):
        return Scaling(left, right, None)
    for phase in itertools.count(1):
        execution.checkpoint()
        before, free = len(free), free[: matching.augment(state, free, 2 * phase, phase % 2 == 0)]
        if not len(free):
            break
        if len(free) == before and not matching.tighten(state, free, 2 * phase + 1):
            raise StructurallySingular(int(free[0]))
    u, v = [(state.u + state.v) >> 1] * 2 if symmetric else (state.u, state.v)
    # Along a path of large entries the duals add up. Beyond this limit pivoting must do without.
    if max(np.abs(u).max(), np.abs(v).max()) <= _MAX_POWER:
        left, right = left * 2.0**u, right * 2.0**v
    return Scaling(left, right, state.row_of.astype(np.int32))


def _equilibrated(csr: sp.csr_array, symmetric: bool) -> tuple[np.ndarray, np.ndarray]:
    """Row and column scales that bring each largest entry near 1.

    Many scalings do that, and the start decides which is found. The one with the greatest product
    gives the greatest determinant, and is preferred.
    """
    arrays = csr.indptr, csr.indices, csr.data
    found = [np.ones((2, csr.shape[0]))]
    equilibrate(*arrays, *found[0])
    if (found[0].max(axis=1) > _GRADED * found[0].min(axis=1)).any():
        geometric_powers(*arrays, powers := np.zeros_like(found[0]))
        powers = (powers + powers[::-1]) / 2 if symmetric else powers
        found.append(2.0 ** powers.round().clip(-_MAX_POWER, _MAX_POWER))
        equilibrate(*arrays, *found[1])
        found.sort(key=lambda scales: -np.frexp(scales)[1].sum())
    left, right = found[0]
    return (right if symmetric else left), right
