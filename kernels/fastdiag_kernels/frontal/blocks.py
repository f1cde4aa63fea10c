"""Products and triangular solves on dense blocks: SIMD on small ones, and BLAS on large ones.

A block is a pointer and a leading dimension, by columns. Up to 7 numbers beyond a column's end
are read, and up to 3 are written back unchanged, so they must exist and be no other thread's.
"""

from typing import Any

import numpy as np

from fastdiag_kernels.support.compiler import helper, inline, wide
from fastdiag_kernels.support.pointers import ADJOINT, PLAIN, gemm, pointer, same
from fastdiag_kernels.support.simd import blend, fma, load, register, store

Block = tuple[Any, int]
FULL, LOWER = np.bool_(False), np.bool_(True)
FINE = wide(-1)  # in place of the index of a bad pivot
_WORTH_BLAS = 100_000  # multiply-adds
_STRIP = 32  # columns of a triangular solve that take their update in one product


@inline
def at(block: Block, i: int, j: int) -> Block:
    """The block whose corner is entry (i, j)."""
    return pointer(block[0], i + j * block[1]), block[1]


@inline
def conjugated(value: Any, form: int) -> Any:
    return value.conjugate() if form == ADJOINT else value


@inline
def _subtract(column: Any, rows: int, upper: Any, lower: Any) -> None:
    zero, lanes = register(column)
    if rows >= 2 * lanes:
        store(column, 0, fma(upper, -1.0, load(zero, column, 0)))
        store(column, lanes, fma(lower, -1.0, load(zero, column, lanes)))
        return
    store(column, 0, fma(blend(rows, upper, zero), -1.0, load(zero, column, 0)))
    if rows > lanes:
        store(column, lanes, fma(blend(rows - lanes, lower, zero), -1.0, load(zero, column, lanes)))


@helper
def multiply(
    blas: int, C: Block, A: Block, B: Block, sizes: tuple[int, int, int], form: int, lower: bool
) -> None:
    """``C -= A op(B)`` for these rows, columns and depth. `form` is op.

    With `lower`, what lies above the diagonal of C may be left out.
    """
    rows, columns, depth = sizes
    own = columns if lower else 0
    if min(rows - own, columns) >= 16 and (rows - own) * columns * depth >= _WORTH_BLAS:
        gemm(blas, form, (rows - own, columns, depth), at(C, own, 0), at(A, own, 0), B)
        rows = own
    zero, lanes = register(C[0])
    across, down = (B[1], 1) if form == PLAIN else (1, B[1])
    for i in range(0, rows if depth else 0, 2 * lanes):
        for j in range(0, min(columns, i + 2 * lanes) if lower else columns, 4):
            last = columns - 1 - j  # a missing column repeats the last, and is not stored
            one, two, three = min(1, last) * across, min(2, last) * across, min(3, last) * across
            left, right = pointer(A[0], i), pointer(B[0], j * across)
            u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = zero
            for _ in range(depth):
                x, y = load(zero, left, 0), load(zero, left, lanes)
                b0, b1 = conjugated(right[0], form), conjugated(right[one], form)
                b2, b3 = conjugated(right[two], form), conjugated(right[three], form)
                u0, v0, u1, v1 = fma(x, b0, u0), fma(y, b0, v0), fma(x, b1, u1), fma(y, b1, v1)
                u2, v2, u3, v3 = fma(x, b2, u2), fma(y, b2, v2), fma(x, b3, u3), fma(y, b3, v3)
                left, right = pointer(left, A[1]), pointer(right, down)
            _subtract(at(C, i, j)[0], rows - i, u0, v0)
            if last > 0:
                _subtract(at(C, i, j + 1)[0], rows - i, u1, v1)
            if last > 1:
                _subtract(at(C, i, j + 2)[0], rows - i, u2, v2)
            if last > 2:
                _subtract(at(C, i, j + 3)[0], rows - i, u3, v3)


@helper
def _four(X: Block, T: Any, steps: tuple[int, int], rows: int, count: int, form: int) -> None:
    """For j below `count`, up to 4: x_j = (x_j - the sum of x_p t_jp over p < j) / t_jj.

    x_j is column j of X, and t_jp is ``T[j * steps[0] + p * steps[1]]``.
    """
    zero, lanes = register(T)
    down, across = steps
    j1, j2, j3 = min(1, count - 1), min(2, count - 1), min(3, count - 1)
    r0, r1 = 1 / T[0], 1 / T[j1 * (down + across)]
    r2, r3 = 1 / T[j2 * (down + across)], 1 / T[j3 * (down + across)]
    t10, t20 = -conjugated(T[j1 * down], form), -conjugated(T[j2 * down], form)
    t30, t21 = -conjugated(T[j3 * down], form), -conjugated(T[j2 * down + j1 * across], form)
    t31 = -conjugated(T[j3 * down + j1 * across], form)
    t32 = -conjugated(T[j3 * down + j2 * across], form)
    for i in range(0, rows, lanes):
        x, stride = pointer(X[0], i), X[1]
        old0, old1 = load(zero, x, 0), load(zero, x, j1 * stride)
        old2, old3 = load(zero, x, j2 * stride), load(zero, x, j3 * stride)
        x0 = fma(old0, r0, zero)
        x1 = fma(fma(x0, t10, old1), r1, zero)
        x2 = fma(fma(x1, t21, fma(x0, t20, old2)), r2, zero)
        x3 = fma(fma(x2, t32, fma(x1, t31, fma(x0, t30, old3))), r3, zero)
        # In this order, a true column overwrites those that stand in for missing ones.
        store(x, j3 * stride, blend(rows - i, x3, old3))
        store(x, j2 * stride, blend(rows - i, x2, old2))
        store(x, j1 * stride, blend(rows - i, x1, old1))
        store(x, 0, blend(rows - i, x0, old0))


@inline
def _small_cholesky(T: Block, count: int, form: int) -> int:
    t, stride = T
    for j in range(count):
        pivot = t[j + j * stride]
        if form == ADJOINT and pivot.real > 0:
            root = np.sqrt(pivot.real)
        elif form != ADJOINT and pivot != 0:
            root = np.sqrt(pivot)
        else:
            return j
        t[j + j * stride], scale = root, 1 / root
        for i in range(j + 1, count):
            t[i + j * stride] *= scale
            for p in range(j + 1, i + 1):
                t[i + p * stride] -= t[i + j * stride] * conjugated(t[p + j * stride], form)
    return FINE


@helper
def solve_forward(blas: int, X: Block, T: Block, rows: int, width: int, form: int) -> int:
    """``X = X op(T)^-1`` for a lower triangular T, where op is TRANSPOSED or ADJOINT.

    If X is T, its first rows become Cholesky's factor on the way. Returns a bad pivot, or FINE.
    """
    factorising = same(X[0], T[0])
    for k in range(0, width, 4):
        top, count = k * factorising, min(4, width - k)
        first, columns = (k - k % _STRIP, count) if k % _STRIP else (0, min(_STRIP, width - k))
        if k:
            sizes = rows - top, columns, k - first
            multiply(blas, at(X, top, k), at(X, top, first), at(T, k, first), sizes, form, FULL)
        if factorising:
            top, bad = k + count, _small_cholesky(at(T, k, k), count, form)
            if bad != FINE:
                return k + bad
        _four(at(X, top, k), at(T, k, k)[0], (1, T[1]), rows - top, count, form)
    return FINE


@inline
def four_backward(X: Block, T: Block, rows: int, count: int) -> None:
    """``X = X T^-1`` for a lower triangular T of up to 4 columns."""
    last = count - 1
    _four((at(X, 0, last)[0], -X[1]), at(T, last, last)[0], (-T[1], -1), rows, count, PLAIN)


@helper
def solve_backward(blas: int, X: Block, T: Block, rows: int, width: int) -> None:
    """``X = X T^-1`` for a lower triangular T."""
    for k in range((width - 1) // 4 * 4, -1, -4):
        end = min(k + 4, width)
        first, stop = k, min(k - k % _STRIP + _STRIP, width)
        if end == stop:
            first, stop = k - k % _STRIP, width
        if end < stop:
            sizes = rows, end - first, stop - end
            multiply(blas, at(X, 0, first), at(X, 0, end), at(T, end, first), sizes, PLAIN, FULL)
        four_backward(at(X, 0, k), at(T, k, k), rows, end - k)


@helper
def swap(x: Any, y: Any, count: int, step: int) -> None:
    for i in range(count):
        x[i * step], y[i * step] = y[i * step], x[i * step]


@helper
def pivoted_lu(L: Block, U: Block, width: int, swaps: Any) -> int:
    """Partial pivoting on the square whose lower part is in L, and its upper, transposed, in U.

    The factors take their places. Row k was exchanged with ``swaps[k]``. Returns as
    `solve_forward` does.
    """
    a, stride = L
    zero, lanes = register(a)
    for j in range(width):
        for i in range(j):
            a[i + j * stride] = U[0][j + i * U[1]]
    for k in range(width):
        column, best, largest = at(L, 0, k)[0], k, 0.0
        for i in range(k, width):
            size = abs(column[i].real) + abs(column[i].imag)
            if size > largest:
                best, largest = i, size
        if not largest:
            return k
        swaps[k] = best
        if best != k:
            swap(pointer(a, k), pointer(a, best), width, stride)
        scale = 1 / column[k]
        for i in range(k + 1, width):
            column[i] *= scale
        U[0][k + k * U[1]], column[k] = column[k], 1
        for j in range(k + 1, width):
            other = at(L, 0, j)[0]
            factor = U[0][j + k * U[1]] = other[k]
            for i in range(k + 1, width, lanes):
                old = load(zero, other, i)
                store(other, i, blend(width - i, fma(load(zero, column, i), -factor, old), old))
    return FINE


@helper
def signed_cholesky(L: Block, U: Block, width: int, swaps: Any) -> int:
    """L S L^H with signs S and no exchanges, laid out as by `pivoted_lu`: U is S L^H."""
    for k in range(width):
        column, mirror, pivot = at(L, 0, k)[0], at(U, 0, k)[0], at(L, k, k)[0][0].real
        if not abs(pivot) > 0:
            return k
        root, sign = np.sqrt(abs(pivot)), 1.0 if pivot > 0 else -1.0
        swaps[k], column[k], mirror[k] = k, root, sign * root
        for i in range(k + 1, width):
            column[i] *= sign / root
            mirror[i] = sign * column[i].conjugate()
        for j in range(k + 1, width):
            other, factor = at(L, 0, j)[0], mirror[j]
            for i in range(j, width):
                other[i] -= column[i] * factor
    return FINE
