"""Solves with the factors. Each costs one multiply-add for each entry and each vector.

X is flat, with `count` numbers for each row in the order of elimination, and SLACK after them.
`count` is 1 or fills whole SIMD vectors. Side 0 solves with L, and the last side with the transpose
of U.
"""

from typing import Any

import numpy as np

from fastdiag_kernels.frontal.blocks import (
    FULL,
    Block,
    at,
    multiply,
    solve_backward,
    solve_forward,
    swap,
)
from fastdiag_kernels.frontal.layout import SLACK, Factors, Fronts, panel, shape
from fastdiag_kernels.support.compiler import inline, serial, wide
from fastdiag_kernels.support.pointers import PLAIN, TRANSPOSED, pointer
from fastdiag_kernels.support.simd import blend, fma, load, register, store


@serial
def substitute(
    fronts: Fronts,
    factors: Factors,
    blas: int,
    X: np.ndarray,
    spare: np.ndarray,
    count: int,
    side: int,
    forward: bool,
) -> None:
    """Solve with a side, or backward with its transpose. `spare` has room for a front's rows."""
    zero, lanes = register(X)
    every, below, total = (pointer(X, 0), count), (pointer(spare, 0), count), len(fronts.parent)
    for index in range(total):
        s = index if forward else total - 1 - index
        (w, m), T = shape(fronts, s), panel(fronts, factors, s, side)
        own, rows = at(every, 0, fronts.starts[s]), pointer(fronts.rows, fronts.ends[s])
        swaps = pointer(factors.swaps, fronts.starts[s])
        swapped = w if side < len(factors.panels) - 1 else 0
        for j in range(m - w):
            for i in range(0, count, lanes):
                store(below[0], i + j * count, load(zero, X, i + rows[j] * count))
        if forward:
            for k in range(swapped):
                swap(at(own, 0, k)[0], at(own, 0, swaps[k])[0], count, wide(1))
            solve_forward(blas, own, T, count, w, TRANSPOSED)
            multiply(blas, below, own, at(T, w, 0), (count, m - w, w), TRANSPOSED, FULL)
            for j in range(m - w):
                for i in range(0, count, lanes):
                    store(X, i + rows[j] * count, load(zero, below[0], i + j * count))
        else:
            multiply(blas, own, below, at(T, w, 0), (count, w, m - w), PLAIN, FULL)
            solve_backward(blas, own, T, count, w)
            for k in range(swapped - 1, -1, -1):
                swap(at(own, 0, k)[0], at(own, 0, swaps[k])[0], count, wide(1))


@inline
def _four_columns(T: Block, k: int, w: int) -> tuple:
    """From column k on. A missing one repeats the last."""
    last, top = w - 1, T[0]
    return (
        pointer(top, k * T[1]),
        pointer(top, min(k + 1, last) * T[1]),
        pointer(top, min(k + 2, last) * T[1]),
        pointer(top, min(k + 3, last) * T[1]),
    )


@inline
def _down(T: Block, x: Any, w: int, m: int) -> None:
    zero, lanes = register(x)
    for k in range(0, w, 4):
        end, (a, b, c, d) = min(k + 4, w), _four_columns(T, k, w)
        for j in range(k, end):
            column = at(T, 0, j)[0]
            x[j] /= column[j]
            for i in range(j + 1, end):
                x[i] -= column[i] * x[j]
        p, q = -x[k], -x[k + 1] * (k + 1 < w)
        r, t = -x[k + 2] * (k + 2 < w), -x[k + 3] * (k + 3 < w)
        for i in range(end, m, lanes):
            total = fma(load(zero, b, i), q, fma(load(zero, a, i), p, load(zero, x, i)))
            total = fma(load(zero, d, i), t, fma(load(zero, c, i), r, total))
            store(x, i, blend(m - i, total, zero))


@inline
def _up(T: Block, x: Any, sums: Any, w: int, m: int) -> None:
    zero, lanes = register(x)
    for k in range((w - 1) // 4 * 4, -1, -4):
        end, (a, b, c, d) = min(k + 4, w), _four_columns(T, k, w)
        p = q = r = t = zero
        for i in range(end, m, lanes):
            y = load(zero, x, i)
            p, q = fma(load(zero, a, i), y, p), fma(load(zero, b, i), y, q)
            r, t = fma(load(zero, c, i), y, r), fma(load(zero, d, i), y, t)
        store(sums, 0, p)
        store(sums, lanes, q)
        store(sums, 2 * lanes, r)
        store(sums, 3 * lanes, t)
        for j in range(end - 1, k - 1, -1):
            column, total = at(T, 0, j)[0], x[j]
            for i in range(lanes):
                total -= sums[(j - k) * lanes + i]
            for i in range(j + 1, end):
                total -= column[i] * x[i]
            x[j] = total / column[j]


@serial
def substitute_one(
    fronts: Fronts, factors: Factors, X: np.ndarray, spare: np.ndarray, side: int, forward: bool
) -> None:
    """The same for a single vector, with the lanes along the columns of the factor."""
    every, sums, total = pointer(X, 0), pointer(spare, 0), len(fronts.parent)
    x, (zero, lanes) = pointer(spare, 2 * SLACK), register(spare)
    for index in range(total):
        s = index if forward else total - 1 - index
        (w, m), T = shape(fronts, s), panel(fronts, factors, s, side)
        own, rows = pointer(X, fronts.starts[s]), pointer(fronts.rows, fronts.ends[s] - w)
        swaps = pointer(factors.swaps, fronts.starts[s])
        swapped = w if side < len(factors.panels) - 1 else 0
        for k in range(swapped if forward else 0):
            own[k], own[swaps[k]] = own[swaps[k]], own[k]
        for i in range(w):
            x[i] = own[i]
        for i in range(w, m):
            x[i] = every[rows[i]]
        for i in range(m, m + 4, lanes):
            store(x, i, zero)
        if forward:
            _down(T, x, w, m)
            for i in range(w, m):
                every[rows[i]] = x[i]
        else:
            _up(T, x, sums, w, m)
        for i in range(w):
            own[i] = x[i]
        for k in range((0 if forward else swapped) - 1, -1, -1):
            own[k], own[swaps[k]] = own[swaps[k]], own[k]


@serial
def move(
    vectors: np.ndarray, order: np.ndarray, scales: np.ndarray, X: np.ndarray, inward: bool
) -> None:
    """Row ``order[k]`` of `vectors` to row k of the matrix X, or back, times its scale."""
    for k in range(len(order)):
        i = order[k]
        for j in range(vectors.shape[1]):
            if inward:
                X[k, j] = vectors[i, j] * scales[i]
            else:
                vectors[i, j] = X[k, j] * scales[i]
