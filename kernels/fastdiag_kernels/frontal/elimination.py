"""The multifrontal factorisation H = L U of Duff and Reid (1983), up the assembly tree.

H is the sparse matrix, scaled and in the order of elimination. A *front* is a node of the assembly
tree, with a dense frontal matrix F = [F11 F12; F21 F22] of order m, whose first w rows and columns
it eliminates. Side 0 stores the lower triangle of F and then L, and side 1, if there is one, that
of F^T and then U^T. With P the row exchanges, each front takes these steps:

1. Assembly: the extend-add of the children's contribution blocks, and the entries of H.
2. The pivot block: P F11 = L11 U11, by one of the four factorisations in `pivot_block`.
3. The panel solve: L21 = F21 U11^-1 and U12 = L11^-1 P F12.
4. The Schur update: F22 -= L21 U12, which leaves the front's contribution block.
5. The front's part of the factors is stored, and summed for the backward error bound.

No pivot is delayed to the parent, so the tree stays as the symbolic analysis made it.
"""

from typing import NamedTuple

import numpy as np

from fastdiag_kernels.frontal.assembly import ScaledCSR, add_entries, extend_add
from fastdiag_kernels.frontal.blocks import (
    LOWER,
    Block,
    Pointer,
    at,
    column_of,
    solve_forward,
    subtract_product,
    swap,
)
from fastdiag_kernels.frontal.layout import (
    ALL_STEPS,
    ALLOCATE,
    FINISH,
    GATHER,
    NO_MEMORY,
    PANEL,
    PIVOT_BLOCK,
    SCHUR_UPDATE,
    SLACK,
    SUCCESS,
    Factors,
    Fronts,
    Sides,
    allocate_front,
    factor_panels,
    frontal_matrix,
    release,
    shape,
)
from fastdiag_kernels.frontal.pivot_block import (
    cholesky,
    complex_symmetric_llt,
    pivoted_lu,
    signed_cholesky,
)
from fastdiag_kernels.support.compiler import helper, inline, serial, spliced, wide
from fastdiag_kernels.support.pointers import ADJOINT, pointer
from fastdiag_kernels.support.simd import absolute, add_to, fma, load, register, store, sum_parts

# The rows or columns of a front that one task or product takes. It is tuned, but must be a multiple
# of 4: then no SIMD store reaches from one strip into the next, which may be another thread's.
STRIP = 192


class FactorSummary(NamedTuple):
    """What the determinant and the error bounds need of the factors, in the order of elimination.

    The arrays are C-contiguous. The magnitude of a complex number counts as |re| + |im|.

    Attributes
    ----------
    pivots
        The diagonal of U.
    columns
        One row for each side: the column sums of |L|, and the row sums of |U|.
    products
        One row for each side: the row sums of |L| |U|, and its column sums.
    """

    pivots: np.ndarray
    columns: np.ndarray
    products: np.ndarray


@spliced
def _solve_panel(
    blas: int, F: Sides, sides: int, form: int, swaps: Pointer, w: int, low: int, high: int
) -> None:
    """Rows ``low:high`` of L21 = F21 U11^-1 and, with two sides, of U12^T = (P F12)^T L11^-T."""
    if sides == 2:
        F12t = at(F[1], low, 0)
        for k in range(w):
            if swaps[k] != k:
                swap(column_of(F12t, k), column_of(F12t, wide(swaps[k])), high - low, wide(1))
    for side in range(sides):
        solve_forward(blas, at(F[side], low, 0), F[1 - side], high - low, w, form)


@spliced
def _schur_update(
    blas: int, F: Sides, sides: int, form: int, w: int, m: int, low: int, high: int
) -> None:
    """F22 -= L21 U12, in columns ``low:high`` of each side's lower triangle."""
    for side in range(sides):
        X, opposite = F[side], F[1 - side]
        for j in range(low, high, STRIP):
            sizes = m - j, min(STRIP, high - j), w
            subtract_product(blas, at(X, j, j), at(X, j, 0), at(opposite, j, 0), sizes, form, LOWER)


@helper
def _store_panel(F: Block, panel: Block, keep: bool, norms: Pointer, w: int, m: int) -> None:
    """Write the 1-norms of the w columns of a factor to `norms`. With `keep`, copy the columns too.

    A column's last vector ends in the spare rows of F, whose zeros add nothing. In `panel` they
    spill into a later column, which is copied afterwards, or into the SLACK after the panel.
    """
    zero, lanes = register(F[0])
    for k in range(w):
        column, total = column_of(F, k), zero
        for i in range(k, m, lanes):
            total = fma(absolute(load(zero, column, i)), 1.0, total)
        norms[k] = sum_parts(total)
        if keep:
            stored = column_of(panel, k)
            for i in range(k, m, lanes):
                store(stored, i, load(zero, column, i))


@helper
def _add_product_sums(
    F: Block, norms: Pointer, swaps: Pointer, exchanged: bool, sums: Pointer, w: int, m: int
) -> None:
    """Add this front's part of the row sums of |L| |U| to the extra column m of F.

    That part is |L| times `norms`, the row sums of |U|. On side 1, L and U^T change places. If rows
    were `exchanged`, the sums go back to the rows that they came from. `sums` is scratch for
    m + SLACK numbers, and the stores end before m + 2 lanes.
    """
    zero, lanes = register(sums)
    for i in range(0, m + lanes, lanes):
        store(sums, i, zero)
    for k in range(w):
        column, norm = column_of(F, k), norms[k]
        aligned = k - k % lanes
        for i in range(aligned, k):  # above the diagonal, so no other step needs them
            column[i] = 0
        for i in range(aligned, m, lanes):
            add_to(sums, i, absolute(load(zero, column, i)), norm)
    if exchanged:
        for k in range(w - 1, -1, -1):
            sums[k], sums[swaps[k]] = sums[swaps[k]], sums[k]
    totals = column_of(F, m)
    for i in range(m):
        totals[i] += sums[i].real + sums[i].imag


@inline
def _copy_out(F: Block, products: Pointer, pivots: Pointer, w: int, m: int) -> None:
    """Copy the diagonal, and the w sums of the extra column to which no later front adds."""
    totals = column_of(F, m)
    for k in range(w):
        products[k], pivots[k] = totals[k].real, column_of(F, k)[k]


@spliced
def _finish(
    F: Sides,
    factors: Factors,
    summary: FactorSummary,
    scratch: np.ndarray,
    start: int,
    offset: int,
    w: int,
    m: int,
) -> None:
    """Store a front's panels if the factors are kept, and fill in its rows of the summary.

    `start` is the front's first row, and its panels begin at `offset`. This step does not touch
    F22, and changes nothing that the Schur update reads, so the two may run at once.
    The summary has a column for each row of H, so ``start:start + w`` lies within it.
    """
    sides, n = summary.columns.shape
    panels, keep = factor_panels(factors.panels, offset, m), factors.panels.size > 0
    for side in range(sides):
        _store_panel(F[side], panels[side], keep, pointer(summary.columns, side * n + start), w, m)
    swaps, sums = pointer(factors.swaps, start), pointer(scratch, 0)
    pivots = pointer(summary.pivots, start)
    for side in range(sides):
        opposite_norms = pointer(summary.columns, (sides - 1 - side) * n + start)
        _add_product_sums(F[side], opposite_norms, swaps, sides == 2 and side == 0, sums, w, m)
        products = pointer(summary.products, side * n + start)
        _copy_out(F[side], products, pivots, w, m)  # the last side leaves the diagonal of U


@serial
def eliminate(
    fronts: Fronts,
    factors: Factors,
    matrices: tuple[ScaledCSR, ScaledCSR],
    summary: FactorSummary,
    blas: int,
    addresses: np.ndarray,
    listed: np.ndarray,
    step: int,
    low: int,
    high: int,
) -> int:
    """Run one task of the factorisation: a `step`, or all steps, on each of the `listed` fronts.

    `matrices` are H^T and H, whose rows fill the columns of side 0 and of side 1. A step on a strip
    covers rows or columns ``low:high`` of the frontal matrix. Returns SUCCESS, NO_MEMORY, or the
    place in the order of elimination of a pivot that broke down.

    Each side of a front costs w^3 / 6 + w m (m - w) / 2 multiply-adds.
    """
    sides, form, all_steps = len(factors.panels), factors.form, step == ALL_STEPS
    local = np.empty(len(fronts.order) if all_steps or step == PIVOT_BLOCK else 0, np.int32)
    longest = 0
    for s in listed:
        longest = max(longest, fronts.span[s])
    sums = np.empty(longest + SLACK, summary.pivots.dtype)

    for index in range(len(listed)):
        s = wide(listed[index])
        start, span, (w, m) = wide(fronts.starts[s]), wide(fronts.span[s]), shape(fronts, s)
        swaps = pointer(factors.swaps, start)  # not used with one side, where the array is empty
        continues_chain = span > m
        if continues_chain:
            if all_steps or step == PIVOT_BLOCK:  # its child's contribution block is in place
                addresses[s], addresses[s - 1] = addresses[s - 1], 0
        elif all_steps or step == ALLOCATE:
            addresses[s] = allocate_front(span, factors.panels)
            if not addresses[s]:
                return NO_MEMORY
        F = frontal_matrix(addresses[s], span, m, factors.panels)

        if (all_steps or step == GATHER) and not continues_chain:
            left, right = (0, m) if all_steps else (low, high)
            extend_add(F, fronts, factors.panels, addresses, s, left, right)

        if all_steps or step == PIVOT_BLOCK:
            child = wide(fronts.child[s])
            while child >= 0:
                release(addresses, child)
                child = wide(fronts.sibling[child])
            for side in range(sides):
                add_entries(F[side], fronts, s, matrices[side], local)
            rows = m if all_steps else w
            if factors.signed:
                status = signed_cholesky(F[0], F[1], w, swaps)
            elif sides == 2:
                status = pivoted_lu(F[0], F[1], w, swaps)
            elif form == ADJOINT:
                status = cholesky(blas, F[0], rows, w)
            else:
                status = complex_symmetric_llt(blas, F[0], rows, w)
            if status != SUCCESS:
                return start + status

        first, stop = (w, m) if all_steps else (low, high)
        # With all steps and one side, the factorisation above has solved for the panel as well.
        if (all_steps and sides == 2) or step == PANEL:
            _solve_panel(blas, F, sides, form, swaps, w, first, stop)
        if all_steps or step == SCHUR_UPDATE:
            _schur_update(blas, F, sides, form, w, m, first, stop)
        if all_steps or step == FINISH:
            _finish(F, factors, summary, sums, start, fronts.offsets[s], w, m)
            if m == w:  # a root, whose frontal matrix no parent will free
                release(addresses, s)
    return SUCCESS
