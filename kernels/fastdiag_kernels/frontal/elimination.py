"""The multifrontal factorisation of Duff and Reid (1983), up the assembly tree.

H is the sparse matrix, scaled. A *front* is a node of the assembly tree, with a dense frontal
matrix F = [F11 F12; F21 F22] of order m, whose first w rows and columns are fully summed. Side 0
stores the lower triangle of F and then L, and side 1, if there is one, that of F^T and then U^T.
Each front takes these steps:

1. Assembly: the extend-add of the children's contribution blocks, and the entries of H.
2. The fully summed rows are eliminated, by Cholesky's L L^H or by L D U with threshold pivoting.
   Those that have no stable pivot are delayed to the parent, whose frontal matrix grows.
3. The Schur update of F22, which leaves the front's contribution block.
4. The front's part of the factors is stored, and summed for the bound on the backward error.
"""

import numpy as np

from fastdiag_kernels.frontal.assembly import ScaledCSR, add_entries, extend_add, label
from fastdiag_kernels.frontal.blocks import LOWER, at, solve_forward, subtract_product
from fastdiag_kernels.frontal.cholesky import cholesky
from fastdiag_kernels.frontal.layout import (
    ALL_STEPS,
    ALLOCATE,
    BEYOND_ALLOWANCE,
    BYTES,
    FINISH,
    GATHER,
    MULTIPLY_ADDS,
    NO_MEMORY,
    PANEL,
    PIVOT_BLOCK,
    SCHUR_UPDATE,
    SLACK,
    STRIP,
    SUCCESS,
    Elimination,
    Factors,
    Fronts,
    allocate_front,
    factor_panels,
    frontal_matrix,
    grown_shape,
    labels_of,
    release,
    shape,
)
from fastdiag_kernels.frontal.pivoting import factorise
from fastdiag_kernels.frontal.pivots import SCRATCH, Front, Pivots, update_columns
from fastdiag_kernels.frontal.summary import Summary, summarise
from fastdiag_kernels.support.compiler import helper, serial, wide
from fastdiag_kernels.support.pointers import (
    ADJOINT,
    add_atomically,
    address_of,
    allocate,
    pointer,
    typed,
)


@helper
def _make_room(fronts: Fronts, factors: Factors, state: Elimination, s: int) -> int:
    """Find memory for the frontal matrix, the labels and the panels of front s. Returns a status.

    What delayed rows add is charged to the allowance. That must also leave room for the growth of
    two frontal matrices, which is not charged, since they are freed again.
    """
    (own_w, own_m), (w, m), sides = shape(fronts, s), grown_shape(fronts, state, s), factors.sides
    state.labels[s] = address_of(pointer(state.own_labels, sides * fronts.starts[s]))
    factors.panels[s] = address_of(pointer(factors.storage, sides * factors.offsets[s]))
    if w > own_w:
        itemsize = sides * factors.storage.itemsize
        size = (w * m + SLACK) * itemsize if len(factors.storage) else 0
        work = sides * (w * m * m - own_w * own_m * own_m) // 2
        bytes_left = add_atomically(pointer(state.allowance, BYTES), -size) - size
        work_left = add_atomically(pointer(state.allowance, MULTIPLY_ADDS), -work) - work
        if work_left < 0 or bytes_left < 2 * (m * m - own_m * own_m) * itemsize:
            return BEYOND_ALLOWANCE
        state.labels[s] = state.grown[0, s] = allocate(4 * sides * w)
        factors.panels[s] = state.grown[1, s] = allocate(size + 1)
        if not (state.labels[s] and factors.panels[s]):
            return NO_MEMORY
        panel = typed(factors.panels[s], factors.storage)
        for i in range(size // factors.storage.itemsize):  # SIMD loads pass the end of a column
            panel[i] = 0
    if fronts.span[s] > own_m:  # it continues a chain, so its child's block is in place
        state.addresses[s], state.addresses[s - 1] = state.addresses[s - 1], 0
        state.spans[s] = state.spans[s - 1]
    else:
        state.addresses[s], state.spans[s] = allocate_front(m, factors), m
    return SUCCESS if state.addresses[s] else NO_MEMORY


@serial
def eliminate(
    trees: tuple[Fronts, Fronts],
    factors: Factors,
    pivots: Pivots | None,
    matrices: tuple[ScaledCSR, ScaledCSR],
    summary: Summary,
    state: Elimination,
    blas: int,
    listed: np.ndarray,
    step: int,
    low: int,
    high: int,
) -> int:
    """Run one task of the factorisation: a `step`, or all steps, on each of the `listed` fronts.

    `pivots` is None for Cholesky, and Numba then compiles no pivoting. `matrices` are H^T and H,
    whose rows fill the columns of side 0 and of side 1. A step on a strip covers rows or columns
    ``low:high`` of the frontal matrix. Returns a status.

    Each side of a front costs w^3 / 6 + w m (m - w) / 2 multiply-adds.
    """
    fronts, sides, all_steps = trees[0], factors.sides, step == ALL_STEPS
    local = np.empty(len(fronts.order) if all_steps or step == PIVOT_BLOCK else 0, np.int32)
    scratch = np.empty(0 if pivots is None else SCRATCH, factors.storage.dtype)
    for index in range(len(listed)):
        s = wide(listed[index])
        if all_steps or step == ALLOCATE:
            status = _make_room(fronts, factors, state, s)
            if status != SUCCESS:
                return status
        (own_w, own_m), (w, m) = shape(fronts, s), grown_shape(fronts, state, s)
        F = frontal_matrix(state.addresses[s], state.spans[s], m, factors)
        labels = labels_of(state, s, wide(0)), labels_of(state, s, sides - 1)
        front = Front(F, labels, w, m, sides, factors.form, blas, pointer(scratch, 0))

        if (all_steps and fronts.span[s] == own_m) or step == GATHER:
            left, right = (0, m) if all_steps else (low, high)
            extend_add(F, fronts, factors, state, s, left, right)

        if all_steps or step == PIVOT_BLOCK:
            child = wide(fronts.child[s])
            while child >= 0:
                release(state.addresses, child)
                child = wide(fronts.sibling[child])
            for side in range(sides):
                label(trees[side], state, s, side)
                own, lines = at(F[side], w - own_w, w - own_w), trees[1 - side].order
                add_entries(own, trees[side], s, lines, matrices[side], local)
            if pivots is None:
                done = cholesky(blas, F[0], m if all_steps else w, w)
                status = SUCCESS if done == w else labels[0][done]
            else:
                done, status = factorise(front, pivots)
            if status != SUCCESS:
                return status
            state.eliminated[s] = done
            if done < w:
                add_atomically(pointer(state.summed, fronts.parent[s]), w - done)

        first, stop = (w, m) if all_steps else (low, high)
        if pivots is None and step == PANEL:
            solve_forward(blas, at(F[0], low, 0), F[0], high - low, w, ADJOINT)
        if all_steps or step == SCHUR_UPDATE:
            if pivots is None:
                for j in range(first, stop, STRIP):
                    L21, sizes = at(F[0], j, 0), (m - j, min(STRIP, stop - j), w)
                    subtract_product(blas, at(F[0], j, j), L21, L21, sizes, ADJOINT, LOWER)
            else:
                update_columns(front, pivots, wide(0), state.eliminated[s], first, stop)

        if all_steps or step == FINISH:
            done, keep = state.eliminated[s], len(factors.storage) > 0
            summarise(front, done, factor_panels(factors, s, done, m), keep, pivots, summary)
            if fronts.parent[s] < 0:  # no parent will free its frontal matrix
                release(state.addresses, s)
    return SUCCESS
