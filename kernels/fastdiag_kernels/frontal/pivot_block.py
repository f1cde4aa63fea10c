"""The dense factorisations of a front's w by w pivot block, in place.

    cholesky                F11 = L L^H      Hermitian positive definite; one side
    complex_symmetric_llt   F11 = L L^T      no pivoting; one side
    pivoted_lu              P F11 = L U      partial pivoting within the block; two sides
    signed_cholesky         F11 = L S L^H    Hermitian, S = diag(+-1), no pivoting; two sides

The pivot block F11 is the leading block of a dense frontal matrix F in the multifrontal method, and
P permutes its rows. Side 0 stores the lower triangle of F and then L, and side 1 that of F^T and
then U^T. Each column ends in at least 4 spare rows, into which SIMD loops may run. Each function
returns the index of the pivot at which it broke down, or SUCCESS. LU costs w^3 / 3 multiply-adds,
and the others half of that. See Golub and Van Loan, Matrix Computations, chapters 3 and 4.
"""

import numpy as np

from fastdiag_kernels.frontal.blocks import (
    FULL,
    Block,
    Pointer,
    at,
    column_of,
    conjugated,
    forward_four,
    left_looking_update,
    subtract_product,
    swap,
)
from fastdiag_kernels.frontal.layout import SUCCESS
from fastdiag_kernels.support.compiler import helper, inline, spliced, wide
from fastdiag_kernels.support.pointers import ADJOINT, TRANSPOSED, pointer
from fastdiag_kernels.support.simd import blend, fma, load, register, store


@inline
def _unblocked_cholesky(L: Block, count: int, form: int) -> int:
    """L op(L) of a block of order `count`, by outer products."""
    a, stride = L
    for j in range(count):
        pivot = a[j + j * stride]
        if form == ADJOINT and pivot.real > 0:
            root = np.sqrt(pivot.real)
        elif form != ADJOINT and pivot != 0:
            root = np.sqrt(pivot)
        else:
            return j
        a[j + j * stride], scale = root, 1 / root
        for i in range(j + 1, count):
            a[i + j * stride] *= scale
            for p in range(j + 1, i + 1):
                a[i + p * stride] -= a[i + j * stride] * conjugated(a[p + j * stride], form)
    return SUCCESS


@helper
def _blocked_cholesky(blas: int, L: Block, rows: int, w: int, form: int) -> int:
    """The first w columns of L op(L), down to row `rows`: left-looking, four columns at a time."""
    for k in range(0, w, 4):
        diagonal, end = at(L, k, k), min(k + 4, w)
        first, count = left_looking_update(k, w)
        earlier = at(L, k, first)
        subtract_product(blas, diagonal, earlier, earlier, (rows - k, count, k - first), form, FULL)
        status = _unblocked_cholesky(diagonal, end - k, form)
        if status != SUCCESS:
            return k + status
        forward_four(at(L, end, k), diagonal, wide(1), rows - end, end - k, form)
    return SUCCESS


@spliced
def cholesky(blas: int, L: Block, rows: int, w: int) -> int:
    """F11 = L L^H, which breaks down at a pivot that is not positive.

    Rows ``w:rows`` become L21 on the way.
    """
    return _blocked_cholesky(blas, L, rows, w, ADJOINT)


@spliced
def complex_symmetric_llt(blas: int, L: Block, rows: int, w: int) -> int:
    """F11 = L L^T with complex square roots, which breaks down at a pivot of 0.

    Rows ``w:rows`` become L21 on the way.
    """
    return _blocked_cholesky(blas, L, rows, w, TRANSPOSED)


@helper
def pivoted_lu(L: Block, Ut: Block, w: int, swaps: Pointer) -> int:
    """P F11 = L U with a unit diagonal in L, which breaks down at a column of zeros.

    The lower triangle of F11 is in `L` and that of its transpose in `Ut`, where L and U^T replace
    them. Step k exchanges rows k and ``swaps[k]``. As in LAPACK, the pivot has the largest
    |re| + |im|.
    """
    a, stride = L
    zero, lanes = register(a)
    for j in range(w):  # the elimination works on the whole square, in `L`
        for i in range(j):
            a[i + j * stride] = Ut[0][j + i * Ut[1]]
    for k in range(w):
        column, pivot_row, largest = column_of(L, k), k, 0.0
        for i in range(k, w):
            size = abs(column[i].real) + abs(column[i].imag)
            if size > largest:
                pivot_row, largest = i, size
        if largest == 0:
            return k
        swaps[k] = pivot_row
        if pivot_row != k:
            swap(pointer(a, k), pointer(a, pivot_row), w, stride)
        scale = 1 / column[k]
        for i in range(k + 1, w):
            column[i] *= scale
        row_of_U = column_of(Ut, k)
        row_of_U[k], column[k] = column[k], 1
        for j in range(k + 1, w):
            target = column_of(L, j)
            u_kj = row_of_U[j] = target[k]
            for i in range(k + 1, w, lanes):  # rows from w on are written back unchanged
                old = load(zero, target, i)
                store(target, i, blend(w - i, fma(load(zero, column, i), -u_kj, old), old))
    return SUCCESS


@helper
def signed_cholesky(L: Block, Ut: Block, w: int, swaps: Pointer) -> int:
    """F11 = L S L^H, which breaks down at a pivot of 0 or NaN. S gives the inertia of F11.

    The result is stored as by `pivoted_lu`, with U = S L^H and ``swaps[k] = k``.
    """
    for k in range(w):
        column, row_of_U = column_of(L, k), column_of(Ut, k)
        pivot = column[k].real
        if not abs(pivot) > 0:
            return k
        root = np.sqrt(abs(pivot))
        sign = 1.0 if pivot > 0 else -1.0
        swaps[k], column[k], row_of_U[k] = k, root, sign * root
        for i in range(k + 1, w):
            column[i] *= sign / root
            row_of_U[i] = sign * column[i].conjugate()
        for j in range(k + 1, w):
            target, u_kj = column_of(L, j), row_of_U[j]
            for i in range(j, w):
                target[i] -= column[i] * u_kj
    return SUCCESS
