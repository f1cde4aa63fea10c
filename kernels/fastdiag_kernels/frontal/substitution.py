"""Solves with the factors. Each costs one multiply-add for each entry and each vector.

X is flat, with `count` numbers for each row in the order of elimination, and SLACK after them.
`count` fills whole SIMD vectors. Side 0 solves with L, and the last side with the transpose of U.
"""

import numpy as np

from fastdiag_kernels.compiler import serial, wide
from fastdiag_kernels.frontal.blocks import (
    FULL,
    PLAIN,
    TRANSPOSED,
    at,
    multiply,
    solve_backward,
    solve_forward,
    swap,
)
from fastdiag_kernels.frontal.layout import Factors, Fronts, panel, shape
from fastdiag_kernels.frontal.memory import pointer
from fastdiag_kernels.simd import load, register, store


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
