"""The factorisation: up the tree, each front adds up its children and eliminates its own rows."""

from typing import NamedTuple

import numpy as np

from fastdiag_kernels.frontal.blocks import (
    FINE,
    LOWER,
    Block,
    at,
    multiply,
    pivoted_lu,
    signed_cholesky,
    solve_forward,
    swap,
)
from fastdiag_kernels.frontal.layout import (
    CLOSE,
    GATHER,
    NO_MEMORY,
    OPEN,
    PIVOT,
    SLACK,
    SOLVE,
    UPDATE,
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
from fastdiag_kernels.support.pointers import fetch_row, pointer
from fastdiag_kernels.support.simd import absolute, add_to, fma, load, register, store, sum_parts

STRIP = 192  # rows or columns of a front that one product takes


class Lines(NamedTuple):
    """The columns of a matrix, or its rows, as CSR. Entry (i, j) is scaled by own[i] other[j]."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    own: np.ndarray
    other: np.ndarray


class Record(NamedTuple):
    """For each row: the diagonal of U, and for each side two sums of magnitudes.

    `columns` are the column sums of |L| and the row sums of |U|. `products` are the row and the
    column sums of |L| |U|. A complex number counts with both its parts.
    """

    pivots: np.ndarray
    columns: np.ndarray
    products: np.ndarray


@inline
def _add_child(F: Block, child: Block, places: np.ndarray, size: int, low: int, high: int) -> None:
    for k in range(size):
        if low <= places[k] < high:
            target, source = at(F, 0, places[k])[0], at(child, 0, k)[0]
            for i in range(k, size):
                target[places[i]] += source[i]


@helper
def _gather(
    fronts: Fronts, factors: Factors, held: np.ndarray, s: int, low: int, high: int
) -> None:
    """Columns `low` to `high` from the children. Column m has the rows' sums of |L| |U| so far."""
    m = shape(fronts, s)[1]
    for side in range(len(factors.panels)):
        F = square(fronts, factors, held, s, side)
        zero, lanes = register(F[0])
        for j in range(low, high + (high == m)):
            column = at(F, 0, j)[0]
            for i in range(max(j % m - 4, 0) // 4 * 4, F[1], lanes):
                store(column, i, zero)
        c = fronts.child[s]
        while c >= 0:
            w, size = shape(fronts, c)
            child = at(square(fronts, factors, held, c, side), w, w)
            places = pointer(fronts.relative, fronts.ends[c])
            _add_child(F, child, places, size - w, low, high)
            sums, theirs = at(F, 0, m)[0], at(child, 0, size - w)[0]
            for i in range(size - w if high == m else 0):
                sums[places[i]] += theirs[i]
            c = fronts.sibling[c]


@inline
def _add_entries(F: Block, fronts: Fronts, s: int, lines: Lines, local: np.ndarray) -> None:
    start, (w, m) = fronts.starts[s], shape(fronts, s)
    places, below = pointer(local, 0), pointer(fronts.rows, fronts.ends[s] - w)
    for k in range(w):
        places[start + k] = k
    for k in range(w, m):
        places[below[k]] = k
    indices, data = pointer(lines.indices, 0), pointer(lines.data, 0)
    place, other = pointer(fronts.place, 0), pointer(lines.other, 0)
    for k in range(w):
        i, column = fronts.order[start + k], at(F, 0, k)[0]
        scale = lines.own[i]
        fetch_row(lines.indptr, lines.indices, fronts.order, start + k, len(local))
        fetch_row(lines.indptr, lines.data, fronts.order, start + k, len(local))
        for p in range(lines.indptr[i], lines.indptr[i + 1]):
            j = indices[p]
            if place[j] >= start + k:
                column[places[place[j]]] += data[p] * scale * other[j]


@helper
def _close(
    fronts: Fronts, factors: Factors, held: np.ndarray, s: int, record: Record, spare: np.ndarray
) -> None:
    """Fill in the record, and keep the panels if there is room for them."""
    start, (w, m), last = fronts.starts[s], shape(fronts, s), len(factors.panels) - 1
    zero, lanes = register(spare)
    for side in range(last + 1):
        F = square(fronts, factors, held, s, side)
        for k in range(w):
            column, total = at(F, 0, k)[0], zero
            for i in range(k, m, lanes):
                total = fma(absolute(load(zero, column, i)), 1.0, total)
            record.columns[side, start + k], record.pivots[start + k] = sum_parts(total), column[k]
            if factors.panels.size:
                kept = at(panel(fronts, factors, s, side), 0, k)[0]
                for i in range(k, m, lanes):
                    store(kept, i, load(zero, column, i))
    for side in range(last + 1):
        F, sums = square(fronts, factors, held, s, side), pointer(spare, 0)
        for i in range(0, m + lanes, lanes):
            store(sums, i, zero)
        for k in range(w):
            column, weight = at(F, 0, k)[0], record.columns[last - side, start + k]
            first = k - k % lanes
            for i in range(first, k):
                column[i] = 0
            for i in range(first, m, lanes):
                add_to(sums, i, absolute(load(zero, column, i)), weight)
        for k in range(w - 1 if side < last else -1, -1, -1):
            other = factors.swaps[start + k]
            sums[k], sums[other] = sums[other], sums[k]
        earlier = at(F, 0, m)[0]
        for i in range(m):
            earlier[i] += sums[i].real + sums[i].imag
        for k in range(w):
            record.products[side, start + k] = earlier[k].real


@serial
def eliminate(
    fronts: Fronts,
    factors: Factors,
    lines: tuple[Lines, Lines],
    record: Record,
    blas: int,
    held: np.ndarray,
    listed: np.ndarray,
    step: int,
    low: int,
    high: int,
) -> int:
    """One task on the `listed` fronts. Returns the row of a bad pivot, NO_MEMORY or FINE.

    A side of a front costs w^3 / 6 + w m (m - w) / 2 multiply-adds.
    """
    local = np.empty(len(fronts.order) if step in (WHOLE, PIVOT) else 0, np.int32)
    longest = 0
    for s in listed:
        longest = max(longest, fronts.span[s])
    spare = np.empty(longest + SLACK, record.pivots.dtype)
    last, form, whole = len(factors.panels) - 1, factors.form, step == WHOLE
    for listed_front in listed:
        s = wide(listed_front)
        start, (w, m) = fronts.starts[s], shape(fronts, s)
        chained = fronts.span[s] > m
        if chained and (whole or step == PIVOT):
            held[s], held[s - 1] = held[s - 1], 0
        if not chained and (whole or step == OPEN):
            held[s] = new_square(fronts, factors, s)
            if not held[s]:
                return NO_MEMORY
        if not chained and (whole or step == GATHER):
            _gather(fronts, factors, held, s, low, m if whole else high)
        L, U = square(fronts, factors, held, s, 0), square(fronts, factors, held, s, last)
        swaps = pointer(factors.swaps, start)
        if whole or step == PIVOT:
            c = fronts.child[s]
            while c >= 0:
                release(held, c)
                c = fronts.sibling[c]
            for side in range(last + 1):
                _add_entries(U if side else L, fronts, s, lines[side], local)
            if factors.signed:
                bad = signed_cholesky(L, U, w, swaps)
            elif last:
                bad = pivoted_lu(L, U, w, swaps)
            else:
                bad = solve_forward(blas, L, L, m if whole else w, w, form)
            if bad != FINE:
                return start + bad
        top, bottom = (w, m) if whole else (low, high)
        if whole and last or step == SOLVE:
            for k in range(w * last):
                if swaps[k] != k:
                    swap(at(U, top, k)[0], at(U, top, swaps[k])[0], bottom - top, wide(1))
            for side in range(last + 1):
                X, T = (U, L) if side else (L, U)
                solve_forward(blas, at(X, top, 0), T, bottom - top, w, form)
        for side in range(last + 1 if whole or step == UPDATE else 0):
            X, T = (U, L) if side else (L, U)
            for j in range(top, bottom, STRIP):
                sizes = m - j, min(STRIP, bottom - j), w
                multiply(blas, at(X, j, j), at(X, j, 0), at(T, j, 0), sizes, form, LOWER)
        if whole or step == CLOSE:
            _close(fronts, factors, held, s, record, spare)
            if m == w:
                release(held, s)
    return FINE
