"""The dense Cholesky factorisation F11 = L L^H of a front's w by w pivot block, in place.

F11 is the leading block of a frontal matrix F, of which the lower triangle is stored by columns.
Each column ends in at least 4 spare rows, into which SIMD loops may run. It costs w^3 / 6
multiply-adds. See Golub and Van Loan, Matrix Computations, chapter 4.
"""

import numpy as np

from fastdiag_kernels.frontal.blocks import (
    FULL,
    Block,
    at,
    forward_four,
    left_looking_update,
    subtract_product,
)
from fastdiag_kernels.support.compiler import helper, inline, wide
from fastdiag_kernels.support.pointers import ADJOINT


@inline
def _unblocked(L: Block, count: int) -> int:
    """L L^H of a block of order `count`, by outer products. Returns the columns completed."""
    a, stride = L
    for j in range(count):
        pivot = a[j + j * stride].real
        if not pivot > 0:
            return j
        root = np.sqrt(pivot)
        a[j + j * stride], scale = root, 1 / root
        for i in range(j + 1, count):
            a[i + j * stride] *= scale
            for p in range(j + 1, i + 1):
                a[i + p * stride] -= a[i + j * stride] * a[p + j * stride].conjugate()
    return count


@helper
def cholesky(blas: int, L: Block, rows: int, w: int) -> int:
    """The first w columns of L, down to row `rows`: left-looking, four columns at a time.

    Returns w, or the index of a pivot that is not positive.
    """
    for k in range(0, w, 4):
        diagonal, end = at(L, k, k), min(k + 4, w)
        first, count = left_looking_update(k, w)
        earlier, sizes = at(L, k, first), (rows - k, count, k - first)
        subtract_product(blas, diagonal, earlier, earlier, sizes, ADJOINT, FULL)
        done = k + _unblocked(diagonal, end - k)
        if done < end:
            return done
        forward_four(at(L, end, k), diagonal, wide(1), rows - end, end - k, ADJOINT)
    return w
