"""Forward and back substitution with the factors, front by front.

The factors L and U are multifrontal: a *front* is a node of the assembly tree, and holds w columns
of L with m rows, and the matching rows of U. With T = L for *side* 0 and T = U^T for side 1, a
forward pass solves T Y = X up the assembly tree, and a backward pass solves T^T Y = X down it.
Neither conjugates. A pass costs one multiply-add for each entry of T and each right-hand side.

X is flat, with `count` numbers for each row in the order of elimination, and SLACK spare numbers at
its end for SIMD loads. `count` is 1 or fills whole SIMD vectors. The solution overwrites X.
"""

import numpy as np

from fastdiag_kernels.frontal.blocks import (
    FULL,
    Block,
    Pointer,
    at,
    column_of,
    solve_backward,
    solve_forward,
    subtract_product,
    swap,
)
from fastdiag_kernels.frontal.layout import SLACK, Factors, Fronts, factor_panels, shape
from fastdiag_kernels.support.compiler import inline, serial, wide
from fastdiag_kernels.support.pointers import PLAIN, TRANSPOSED, pointer
from fastdiag_kernels.support.simd import blend, fma, load, register, store


@serial
def substitute(
    fronts: Fronts,
    factors: Factors,
    blas: int,
    X: np.ndarray,
    scratch: np.ndarray,
    count: int,
    side: int,
    forward: bool,
) -> None:
    """A forward or a backward pass on `count` right-hand sides, with the SIMD lanes across them.

    X is stored by rows, so as a `Block` it is X^T, and the dense solves act from the right.
    `count` fills whole vectors, so no store passes the end of a row. `scratch` holds `count`
    numbers for each row of the largest front, and SLACK more.
    """
    zero, lanes = register(X)
    exchanged = len(factors.panels) == 2 and side == 0  # the exchanges of rows belong to L
    X2 = pointer(scratch, 0), count  # the rows of the contribution block, gathered
    front_count = len(fronts.parent)
    for index in range(front_count):
        s = index if forward else front_count - 1 - index
        start, (w, m) = wide(fronts.starts[s]), shape(fronts, s)
        T = factor_panels(factors.panels, fronts.offsets[s], m)[side]
        X1 = pointer(X, start * count), count  # the rows of the pivot block, in place
        rows, swaps = pointer(fronts.rows, fronts.ends[s]), pointer(factors.swaps, start)
        for j in range(m - w):
            for i in range(0, count, lanes):
                store(scratch, i + j * count, load(zero, X, i + rows[j] * count))
        if forward:
            if exchanged:
                for k in range(w):
                    swap(column_of(X1, k), column_of(X1, wide(swaps[k])), count, wide(1))
            solve_forward(blas, X1, T, count, w, TRANSPOSED)
            subtract_product(blas, X2, X1, at(T, w, 0), (count, m - w, w), TRANSPOSED, FULL)
            for j in range(m - w):
                for i in range(0, count, lanes):
                    store(X, i + rows[j] * count, load(zero, scratch, i + j * count))
        else:
            subtract_product(blas, X1, X2, at(T, w, 0), (count, w, m - w), PLAIN, FULL)
            solve_backward(blas, X1, T, count, w)
            if exchanged:
                for k in range(w - 1, -1, -1):
                    swap(column_of(X1, k), column_of(X1, wide(swaps[k])), count, wide(1))


@inline
def _four_columns(T: Block, k: int, w: int) -> tuple[Pointer, Pointer, Pointer, Pointer]:
    """Columns k to k + 3 of a panel of w columns. A missing column repeats the last."""
    last = w - 1
    return (
        column_of(T, k),
        column_of(T, min(k + 1, last)),
        column_of(T, min(k + 2, last)),
        column_of(T, min(k + 3, last)),
    )


@inline
def _forward_in_front(T: Block, x: Pointer, w: int, m: int) -> None:
    """x1 = T11^-1 x1, and then x2 -= T21 x1. Four zeros follow x[m - 1], and stay zero."""
    zero, lanes = register(x)
    for k in range(0, w, 4):
        end = min(k + 4, w)
        t0, t1, t2, t3 = _four_columns(T, k, w)
        for j in range(k, end):
            column = column_of(T, j)
            x[j] /= column[j]
            for i in range(j + 1, end):
                x[i] -= column[i] * x[j]
        # Branch-free on purpose: a missing column gets the weight 0.
        c0, c1 = -x[k], -x[k + 1] * (k + 1 < w)
        c2, c3 = -x[k + 2] * (k + 2 < w), -x[k + 3] * (k + 3 < w)
        for i in range(end, m, lanes):
            total = fma(load(zero, t1, i), c1, fma(load(zero, t0, i), c0, load(zero, x, i)))
            total = fma(load(zero, t3, i), c3, fma(load(zero, t2, i), c2, total))
            store(x, i, blend(m - i, total, zero))


@inline
def _backward_in_front(T: Block, x: Pointer, sums: Pointer, w: int, m: int) -> None:
    """x1 = T11^-T (x1 - T21^T x2). `sums` is scratch for four SIMD vectors.

    Four zeros follow x[m - 1], and cancel what is read after the end of a column of T.
    """
    zero, lanes = register(x)
    for k in range((w - 1) // 4 * 4, -1, -4):
        end = min(k + 4, w)
        t0, t1, t2, t3 = _four_columns(T, k, w)
        dot0 = dot1 = dot2 = dot3 = zero
        for i in range(end, m, lanes):
            y = load(zero, x, i)
            dot0, dot1 = fma(load(zero, t0, i), y, dot0), fma(load(zero, t1, i), y, dot1)
            dot2, dot3 = fma(load(zero, t2, i), y, dot2), fma(load(zero, t3, i), y, dot3)
        store(sums, 0, dot0)
        store(sums, lanes, dot1)
        store(sums, 2 * lanes, dot2)
        store(sums, 3 * lanes, dot3)
        for j in range(end - 1, k - 1, -1):
            column, total = column_of(T, j), x[j]
            for i in range(lanes):
                total -= sums[(j - k) * lanes + i]
            for i in range(j + 1, end):
                total -= column[i] * x[i]
            x[j] = total / column[j]


@serial
def substitute_one(
    fronts: Fronts, factors: Factors, X: np.ndarray, scratch: np.ndarray, side: int, forward: bool
) -> None:
    """A forward or a backward pass on one right-hand side, with the lanes down the columns of T.

    `scratch` holds four SIMD vectors in 2 SLACK numbers, then the m numbers of X that a front
    gathers, and then four zeros. So it needs 3 SLACK more than the largest m.
    """
    zero, lanes = register(scratch)
    exchanged = len(factors.panels) == 2 and side == 0  # the exchanges of rows belong to L
    vector, sums, x = pointer(X, 0), pointer(scratch, 0), pointer(scratch, 2 * SLACK)
    front_count = len(fronts.parent)
    for index in range(front_count):
        s = index if forward else front_count - 1 - index
        start, (w, m) = wide(fronts.starts[s]), shape(fronts, s)
        T = factor_panels(factors.panels, fronts.offsets[s], m)[side]
        x1, swaps = pointer(X, start), pointer(factors.swaps, start)
        rows = pointer(fronts.rows, fronts.ends[s] - w)  # valid from index w on
        if exchanged and forward:
            for k in range(w):
                x1[k], x1[swaps[k]] = x1[swaps[k]], x1[k]
        for i in range(w):
            x[i] = x1[i]
        for i in range(w, m):
            x[i] = vector[rows[i]]
        for i in range(m, m + 4, lanes):
            store(x, i, zero)
        if forward:
            _forward_in_front(T, x, w, m)
            for i in range(w, m):
                vector[rows[i]] = x[i]
        else:
            _backward_in_front(T, x, sums, w, m)
        for i in range(w):
            x1[i] = x[i]
        if exchanged and not forward:
            for k in range(w - 1, -1, -1):
                x1[k], x1[swaps[k]] = x1[swaps[k]], x1[k]


@serial
def permute(
    vectors: np.ndarray, order: np.ndarray, scales: np.ndarray, X: np.ndarray, inward: bool
) -> None:
    """Copy row i = ``order[k]`` of `vectors` to row k of the matrix X, or back, times scales[i]."""
    for k in range(len(order)):
        i = order[k]
        for j in range(vectors.shape[1]):
            if inward:
                X[k, j] = vectors[i, j] * scales[i]
            else:
                vectors[i, j] = X[k, j] * scales[i]
