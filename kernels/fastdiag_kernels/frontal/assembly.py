"""Assembly of a frontal matrix: the extend-add of its children, and the entries of the matrix.

In the multifrontal method each *front*, a node of the assembly tree, has a dense frontal matrix F
of order m. The extend-add sums into F the children's contribution blocks, which are their Schur
complements. F is stored by columns, with spare rows for SIMD stores, on one or two *sides*: side 0
holds the lower triangle of F, and side 1, if there is one, that of F^T. See Liu (1992), "The
multifrontal method for sparse matrix solution: theory and practice".
"""

from typing import NamedTuple

import numpy as np

from fastdiag_kernels.frontal.blocks import Block, Pointer, at, column_of
from fastdiag_kernels.frontal.layout import (
    Elimination,
    Factors,
    Fronts,
    Sides,
    frontal_matrix,
    grown_shape,
    labels_of,
    shape,
)
from fastdiag_kernels.support.compiler import helper, inline, wide
from fastdiag_kernels.support.pointers import fetch_row, pointer
from fastdiag_kernels.support.simd import add_to, load, register, store


class ScaledCSR(NamedTuple):
    """The matrix ``diag(row_scales) M diag(column_scales)``, with M in CSR format."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    row_scales: np.ndarray
    column_scales: np.ndarray


@inline
def _first_cleared_row(j: int) -> int:
    """The last multiple of 4 that is at least 4 rows above the diagonal in column j, or 0.

    SIMD loops pass over some entries above the diagonal, but no result depends on them.
    """
    return max(j - 4, 0) // 4 * 4


@inline
def _clear_column(F: Block, j: int, first: int) -> None:
    """Zero column j from row `first` on, with its spare rows.

    `first` and the leading dimension are multiples of 4, and F starts its allocation. So the last
    store ends exactly where the next column starts, which may be another thread's.
    """
    zero, lanes = register(F[0])
    column = column_of(F, j)
    for i in range(first, F[1], lanes):
        store(column, i, zero)


@inline
def _scatter(target: Pointer, source: Pointer, relative: Pointer, first: int, stop: int) -> None:
    """``target[relative[i]] += source[i]`` for ascending indices, whose runs go as SIMD vectors."""
    zero, lanes = register(target)
    whole = stop - (stop - first) % lanes
    for i in range(first, whole, lanes):
        if relative[i + lanes - 1] - relative[i] == lanes - 1:
            add_to(target, wide(relative[i]), load(zero, source, i), 1.0)
        else:
            for k in range(lanes):
                target[relative[i + k]] += source[i + k]
    for i in range(whole, stop):
        target[relative[i]] += source[i]


@inline
def _add_contribution(
    F: Block,
    block: Block,
    relative: Pointer,
    sizes: tuple[int, int],
    places: tuple[int, int],
    low: int,
    high: int,
) -> None:
    """Add the lower triangle of a contribution block to columns ``low:high`` of F.

    `sizes` counts its delayed rows and its others. The delayed ones are consecutive rows of F, from
    ``places[0]`` on. The i-th other one is row ``places[1] + relative[i]``. All these indices
    ascend and are below m, so each write falls in the lower triangle of F.
    """
    (delayed, size), (first, shift) = sizes, places
    for k in range(max(low - first, 0), min(high - first, delayed)):
        target, source = column_of(F, first + k), column_of(block, k)
        for i in range(k, delayed):
            target[first + i] += source[i]
        _scatter(pointer(target, shift), pointer(source, delayed), relative, wide(0), size)
    F, block = at(F, shift, shift), at(block, delayed, delayed)
    for k in range(size):
        j = wide(relative[k])
        if low <= shift + j < high:
            _scatter(column_of(F, j), column_of(block, k), relative, k, size)


@helper
def extend_add(
    F: Sides, fronts: Fronts, factors: Factors, state: Elimination, s: int, low: int, high: int
) -> None:
    """Set columns ``low:high`` of front s to the sum of its children's contribution blocks.

    The call that has the last column also adds up the extra column m. The front must not continue
    a chain. It costs one addition for each entry of the children's lower triangles.
    """
    w, m = grown_shape(fronts, state, s)
    shift = w - shape(fronts, s)[0]
    for side in range(factors.sides):
        for j in range(low, high):
            _clear_column(F[side], j, _first_cleared_row(j))
        if high == m:
            _clear_column(F[side], m, wide(0))
        child, first = wide(fronts.child[s]), wide(0)
        while child >= 0:
            (child_w, child_m), done = grown_shape(fronts, state, child), state.eliminated[child]
            child_F = frontal_matrix(state.addresses[child], state.spans[child], child_m, factors)
            block, delayed, size = at(child_F[side], done, done), child_w - done, child_m - child_w
            relative = pointer(fronts.relative, fronts.ends[child])
            _add_contribution(F[side], block, relative, (delayed, size), (first, shift), low, high)
            if high == m:
                sums, child_sums = column_of(F[side], m), column_of(block, delayed + size)
                for i in range(delayed):
                    sums[first + i] = child_sums[i]
                _scatter(
                    pointer(sums, shift), pointer(child_sums, delayed), relative, wide(0), size
                )
            child, first = wide(fronts.sibling[child]), first + delayed


@helper
def label(fronts: Fronts, state: Elimination, s: int, side: int) -> None:
    """List the fully summed rows of front s: those that its children delay, and then its own."""
    labels, count, child = labels_of(state, s, side), 0, wide(fronts.child[s])
    while child >= 0:
        for k in range(state.eliminated[child], state.summed[child]):
            labels[count], count = labels_of(state, child, side)[k], count + 1
        child = wide(fronts.sibling[child])
    for k in range(fronts.starts[s], fronts.starts[s + 1]):
        labels[count], count = fronts.order[k], count + 1


@helper
def add_entries(
    F: Block, fronts: Fronts, s: int, lines: np.ndarray, matrix: ScaledCSR, scratch: np.ndarray
) -> None:
    """Add the entries of front s, from the diagonal down, to F without its delayed rows.

    Row ``lines[k]`` of `matrix` is the k-th column in the order of elimination. `scratch` has an
    int32 for each row of the matrix. The tree was built for a pattern that holds the matrix's, or
    the diagonal blocks of its block triangular form. So an entry lies in a row of the front, whose
    local index is set, unless it lies beyond the front's last row, in a later block.
    """
    start, (w, m) = wide(fronts.starts[s]), shape(fronts, s)
    local, rows = pointer(scratch, 0), pointer(fronts.rows, fronts.ends[s] - w)
    for k in range(w):
        local[start + k] = k
    for k in range(w, m):
        local[rows[k]] = k
    last = rows[m - 1] if m > w else start + w - 1
    indices, data = pointer(matrix.indices, 0), pointer(matrix.data, 0)
    place, column_scales = pointer(fronts.place, 0), pointer(matrix.column_scales, 0)
    for k in range(w):
        i, column = lines[start + k], column_of(F, k)
        row_scale = matrix.row_scales[i]
        fetch_row(matrix.indptr, matrix.indices, lines, start + k, len(scratch))
        fetch_row(matrix.indptr, matrix.data, lines, start + k, len(scratch))
        for p in range(matrix.indptr[i], matrix.indptr[i + 1]):
            j = indices[p]
            if start + k <= place[j] <= last:
                column[local[place[j]]] += data[p] * row_scale * column_scales[j]
