"""Solves with the factors, by forward and back substitution, front by front.

The factors L and U are multifrontal: a *front* is a node of the assembly tree, and holds w columns
of L with m rows, and the matching rows of U. With T = L for *side* 0 and T = U^T for side 1, a
forward pass solves T Y = X up the assembly tree, and a backward pass solves T^T Y = X down it.
Neither conjugates. A pass costs one multiply-add for each entry of T and each right-hand side.

X is flat, with `count` numbers for each row in the order of elimination, and SLACK spare numbers at
its end for SIMD loads. `count` is 1 or fills whole SIMD vectors. The solution overwrites X.
"""

import numpy as np

from fastdiag_kernels.frontal.assembly import ScaledCSR
from fastdiag_kernels.frontal.blocks import (
    FULL,
    Block,
    Pointer,
    at,
    column_of,
    conjugated,
    four_columns,
    solve_backward,
    solve_forward,
    subtract_product,
)
from fastdiag_kernels.frontal.layout import SLACK, Factors, Fronts, factor_panels, shape
from fastdiag_kernels.frontal.pivots import Pivots
from fastdiag_kernels.support.compiler import helper, inline, serial, wide
from fastdiag_kernels.support.pointers import ADJOINT, PLAIN, TRANSPOSED, pointer
from fastdiag_kernels.support.simd import blend, fma, load, register, store


@helper
def _substitute_block(
    fronts: Fronts,
    factors: Factors,
    blas: int,
    X: Block,
    scratch: Pointer,
    side: int,
    span: tuple[int, int, int],
) -> None:
    """A pass over the fronts ``range(*span)``, with the SIMD lanes across the right-hand sides.

    X is stored by rows, so as a `Block` it is X^T, and the dense solves act from the right. Its
    rows fill whole vectors, so no store passes the end of one. `scratch` holds a row of X for each
    row of the largest front, and SLACK more numbers.
    """
    (zero, lanes), count = register(scratch), X[1]
    X2 = scratch, count  # the rows of the contribution block, gathered
    for s in range(*span):
        w, m = shape(fronts, s)
        T, X1 = factor_panels(factors, s, w, m)[side], at(X, 0, wide(fronts.starts[s]))
        rows = pointer(fronts.rows, fronts.ends[s])
        for j in range(m - w):
            for i in range(0, count, lanes):
                store(scratch, i + j * count, load(zero, X[0], i + rows[j] * count))
        if span[2] > 0:
            solve_forward(blas, X1, T, count, w, TRANSPOSED)
            subtract_product(blas, X2, X1, at(T, w, 0), (count, m - w, w), TRANSPOSED, FULL)
            for j in range(m - w):
                for i in range(0, count, lanes):
                    store(X[0], i + rows[j] * count, load(zero, scratch, i + j * count))
        else:
            subtract_product(blas, X1, X2, at(T, w, 0), (count, w, m - w), PLAIN, FULL)
            solve_backward(blas, X1, T, count, w)


@inline
def _forward_in_front(T: Block, x: Pointer, w: int, m: int) -> None:
    """x1 = T11^-1 x1, and then x2 -= T21 x1. Four zeros follow x[m - 1], and stay zero."""
    zero, lanes = register(x)
    for k in range(0, w, 4):
        end = min(k + 4, w)
        t0, t1, t2, t3 = four_columns(T, k, w)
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
        t0, t1, t2, t3 = four_columns(T, k, w)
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


@helper
def _substitute_vector(
    fronts: Fronts,
    factors: Factors,
    vector: Pointer,
    scratch: Pointer,
    side: int,
    span: tuple[int, int, int],
) -> None:
    """A pass over the fronts ``range(*span)`` on one vector, with the lanes down the columns of T.

    `scratch` holds four SIMD vectors in 2 SLACK numbers, then the m numbers of X that a front
    gathers, and then four zeros. So it needs 3 SLACK more than the largest m.
    """
    zero, lanes = register(scratch)
    x = pointer(scratch, 2 * SLACK)
    for s in range(*span):
        w, m = shape(fronts, s)
        T, x1 = factor_panels(factors, s, w, m)[side], pointer(vector, fronts.starts[s])
        rows = pointer(fronts.rows, fronts.ends[s] - w)  # valid from index w on
        for i in range(w):
            x[i] = x1[i]
        for i in range(w, m):
            x[i] = vector[rows[i]]
        for i in range(m, m + 4, lanes):
            store(x, i, zero)
        if span[2] > 0:
            _forward_in_front(T, x, w, m)
            for i in range(w, m):
                vector[rows[i]] = x[i]
        else:
            _backward_in_front(T, x, scratch, w, m)
        for i in range(w):
            x1[i] = x[i]


@helper
def _divide(pivots: Pivots, form: int, order: np.ndarray, X: Block, first: int, stop: int) -> None:
    """Multiply rows ``first:stop`` of X by D^-1."""
    k = first
    while k < stop:
        x, label = column_of(X, k), order[k]
        inverse, below = pivots.inverse[label], pivots.inverse_below[label]
        if below == 0:
            for i in range(X[1]):
                x[i] *= inverse
        else:
            k += 1
            y, above, last = column_of(X, k), conjugated(below, form), pivots.inverse[order[k]]
            for i in range(X[1]):
                x[i], y[i] = inverse * x[i] + above * y[i], below * x[i] + last * y[i]
        k += 1


@helper
def _couple(
    trees: tuple[Fronts, Fronts], H: ScaledCSR, X: Block, first: int, stop: int, transposed: bool
) -> None:
    """Subtract from X its product with the entries of H left of the diagonal block ``first:stop``.

    With `transposed`, the product is with their transpose.
    """
    for k in range(first, stop):
        i = trees[0].order[k]
        for p in range(H.indptr[i], H.indptr[i + 1]):
            j = H.indices[p]
            other = wide(trees[1].place[j])
            if other < first:
                entry = H.data[p] * H.row_scales[i] * H.column_scales[j]
                target = column_of(X, other if transposed else k)
                source = column_of(X, k if transposed else other)
                for c in range(X[1]):
                    target[c] -= entry * source[c]


@inline
def _conjugate(X: np.ndarray) -> None:
    for i in range(len(X)):
        X[i] = X[i].conjugate()


@serial
def solve(
    trees: tuple[Fronts, Fronts],
    factors: Factors,
    pivots: Pivots | None,
    reducible: ScaledCSR | None,
    blas: int | None,
    X: np.ndarray,
    scratch: np.ndarray,
    count: int,
    transposed: bool,
    half: bool,
) -> None:
    """Solve H Y = X, or H^T Y = X for an LU factorisation, or with `half` Cholesky's L^H Y = X.

    `pivots` is None for Cholesky, and `blas` is None for one vector. A `reducible` H is block lower
    triangular. Each tree of the forest then has the factors of one diagonal block, and the solve is
    block substitution. Numba compiles only the branches that the types of the arguments leave.
    """
    block, spare, parent = (pointer(X, 0), count), pointer(scratch, 0), trees[0].parent
    up, down = (factors.sides - 1, wide(0)) if transposed else (wide(0), factors.sides - 1)
    # The passes solve with L^T, and L^-H x is the conjugate of L^-T conj(x).
    adjoint = factors.form == ADJOINT and X.itemsize == 16
    done = 0
    while done < len(parent):
        low, high = wide(0), len(parent)
        if reducible is not None:  # the next tree, from the start or from the end
            low = len(parent) - done - 1 if transposed else done
            high = low + 1
            while low > 0 and parent[low - 1] >= 0:
                low -= 1
            while parent[high - 1] >= 0:
                high += 1
        first, stop = wide(trees[0].starts[low]), wide(trees[0].starts[high])
        if reducible is not None and not transposed:
            _couple(trees, reducible, block, first, stop, transposed)
        for backward in range(wide(half), 2):
            side, span = (down, (high - 1, low - 1, -1)) if backward else (up, (low, high, 1))
            if pivots is not None and backward:
                _divide(pivots, factors.form, trees[0].order, block, first, stop)
            if adjoint and backward:
                _conjugate(X)
            if blas is None:
                _substitute_vector(trees[side], factors, block[0], spare, side, span)
            else:
                _substitute_block(trees[side], factors, blas, block, spare, side, span)
        if reducible is not None and transposed:
            _couple(trees, reducible, block, first, stop, transposed)
        done += high - low
    if adjoint:
        _conjugate(X)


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
