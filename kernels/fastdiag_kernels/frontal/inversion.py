"""Selected inversion: down the tree, each front takes a block of the inverse Z from its parent.

Z L is the inverse of U, so its lower part is known. That gives the front's own columns of Z from
right to left, as in Takahashi's recurrence. The second side does the same for the transpose.
"""

from typing import NamedTuple

import numpy as np

from fastdiag_kernels.frontal.blocks import (
    FINE,
    FULL,
    LOWER,
    Block,
    at,
    conjugated,
    four_backward,
    multiply,
    solve_backward,
    swap,
)
from fastdiag_kernels.frontal.layout import (
    GATHER,
    NO_MEMORY,
    OPEN,
    PIVOT,
    SOLVE,
    WHOLE,
    Factors,
    Fronts,
    new_square,
    panel,
    release,
    shape,
    square,
)
from fastdiag_kernels.support.compiler import helper, inline, serial, wide
from fastdiag_kernels.support.pointers import ADJOINT, PLAIN, add_atomically, pointer
from fastdiag_kernels.support.simd import register, store

Sides = tuple[Block, Block]


class Wanted(NamedTuple):
    """Entries of Z by front: as `symbolic.locate` gives `ends` and `found`.

    The diagonal is always written, by the matrix's own rows. `largest` gets the greatest magnitude
    in each front's own rows and columns.
    """

    ends: np.ndarray
    found: np.ndarray
    values: np.ndarray
    diagonal: np.ndarray
    largest: np.ndarray


@inline
def _clear(X: Block, rows: int, columns: int) -> None:
    """It also clears the rest of the last vector."""
    zero, lanes = register(X[0])
    for j in range(columns):
        for i in range(0, rows, lanes):
            store(at(X, i, j)[0], 0, zero)


@helper
def _mirror(source: Block, target: Block, rows: int, columns: int, form: int) -> None:
    for first in range(0, columns, 8):
        for i in range(rows):
            row, column = at(source, i, 0)[0], at(target, 0, i)[0]
            for j in range(first, min(first + 8, columns)):
                column[j] = conjugated(row[j * source[1]], form)


@inline
def _corner(Z: Sides, T: Sides, last: int, k: int, end: int, form: int) -> None:
    """The recurrence within rows and columns `k` to `end`, once all later ones are counted."""
    stride, height = Z[0][1], T[0][1]
    for j in range(end - 1, k - 1, -1):
        for i in range(end - 1, j - 1, -1):
            for side in range(last + 1 if i > j else 1):
                z, t = Z[side][0], at(T[side], 0, j)[0]
                total = z[i + j * stride]
                if i == j:
                    total += 1 / T[last][0][j + j * height]
                for p in range(j + 1, end):
                    total -= z[i + p * stride] * t[p]
                total = (total.real if i == j and form == ADJOINT else total) / t[j]
                z[i + j * stride] = total
                Z[last - side][0][j + i * stride] = conjugated(total, form)


@helper
def _own_block(blas: int, Z: Sides, T: Sides, last: int, w: int, m: int, form: int) -> None:
    for side in range(last + 1):
        X = Z[side]
        multiply(blas, X, at(X, 0, w), at(T[side], w, 0), (w, w, m - w), PLAIN, LOWER)
    for k in range((w - 1) // 4 * 4, -1, -4):
        end = min(k + 4, w)
        rest, count = w - end, end - k
        for side in range(last + 1 if rest else 0):
            X, L = at(Z[side], end, k), at(T[side], end, k)
            multiply(blas, X, at(Z[side], end, end), L, (rest, count, rest), PLAIN, FULL)
            four_backward(X, at(T[side], k, k), rest, count)
            _mirror(X, at(Z[last - side], k, end), rest, count, form)
        for side in range(last + 1 if rest else 0):
            X, L = at(Z[side], k, k), at(T[side], end, k)
            multiply(blas, X, at(Z[side], k, end), L, (count, count, rest), PLAIN, FULL)
        _corner(Z, T, last, k, end, form)


@inline
def _read(Z: Sides, fronts: Fronts, s: int, wanted: Wanted, last: int) -> None:
    w, m = shape(fronts, s)
    for k in range(w):
        wanted.diagonal[fronts.order[fronts.starts[s] + k]] = at(Z[0], k, k)[0][0]
    for p in range(wanted.ends[s], wanted.ends[s + 1]):
        wanted.values[wanted.found[p, 0]] = at(Z[0], wanted.found[p, 1], wanted.found[p, 2])[0][0]
    largest = 0.0
    for side in range(last + 1):
        for k in range(w):
            column = at(Z[side], 0, k)[0]
            for i in range(m):
                largest = max(largest, abs(column[i].real) + abs(column[i].imag))
    wanted.largest[s] = largest


@serial
def invert(
    fronts: Fronts,
    factors: Factors,
    wanted: Wanted,
    waiting: np.ndarray,
    blas: int,
    held: np.ndarray,
    listed: np.ndarray,
    step: int,
    low: int,
    high: int,
) -> int:
    """One task on the `listed` fronts, from the last. Returns NO_MEMORY or FINE.

    `waiting` counts the children that still need each front. It costs twice the elimination.
    """
    last, form, whole = len(factors.panels) - 1, factors.form, step == WHOLE
    for index in range(len(listed) - 1, -1, -1):
        s = wide(listed[index])
        (w, m), up = shape(fronts, s), wide(fronts.parent[s])
        chained = up >= 0 and fronts.span[up] > shape(fronts, up)[1]
        if whole or step == OPEN:
            if chained:
                held[s], held[up] = held[up], 0
            else:
                held[s] = new_square(fronts, factors, s)
            if not held[s]:
                return NO_MEMORY
        Z = square(fronts, factors, held, s, 0), square(fronts, factors, held, s, last)
        T = panel(fronts, factors, s, 0), panel(fronts, factors, s, last)
        top, bottom = (w, m) if whole else (low, high)
        for side in range(last + 1 if (whole or step == GATHER) and m > w and not chained else 0):
            theirs = square(fronts, factors, held, up, side)
            places = pointer(fronts.relative, fronts.ends[s] - w)
            for j in range(top, bottom):
                source, target = at(theirs, 0, places[j])[0], at(Z[side], 0, j)[0]
                for i in range(w, m):
                    target[i] = source[places[i]]
        for side in range(last + 1 if (whole or step == SOLVE) and m > w else 0):
            X, rows = at(Z[side], top, 0), bottom - top
            _clear(X, rows, w)
            multiply(blas, X, at(X, 0, w), at(T[side], w, 0), (rows, w, m - w), PLAIN, FULL)
            solve_backward(blas, X, T[side], rows, w)
            _mirror(X, at(Z[last - side], 0, top), rows, w, form)
        if not (whole or step == PIVOT):
            continue
        if up >= 0 and add_atomically(pointer(waiting, up), -1) == 1:
            release(held, up)
        for side in range(last + 1):
            for j in range(w):
                column = at(Z[side], 0, j)[0]
                for i in range(w):
                    column[i] = 0
        _own_block(blas, Z, T, last, w, m, form)
        for k in range(w * last - 1, -1, -1):
            other = factors.swaps[fronts.starts[s] + k]
            if other != k:
                swap(at(Z[0], 0, k)[0], at(Z[0], 0, other)[0], m, wide(1))
                swap(at(Z[1], k, 0)[0], at(Z[1], other, 0)[0], m, Z[1][1])
        _read(Z, fronts, s, wanted, last)
        if fronts.child[s] < 0:
            release(held, s)
    return FINE
