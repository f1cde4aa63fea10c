"""The storage of frontal matrices and of the factors, and the steps of a pass over the tree.

A front is a node of the assembly tree. Its frontal matrix F is dense and of order m, and the front
eliminates the first w rows and columns, which are fully summed:

    F = [F11 F12]    F11 is the w by w pivot block. Elimination leaves the contribution block
        [F21 F22]    F22 - L21 U12, a Schur complement, which is added into the parent's F.

Sides. Side 0 stores the lower triangle of F, and then L. An LU or a signed Cholesky factorisation
also has a side 1, with the lower triangle of F^T, and then U^T. So one loop serves both triangles.
`Sides` is always a pair. With one side its two members are the same block, so ``F[1 - side]`` is
the opposite triangle in either case. The selected inversion fills both triangles of each side.

Padding. A side of a frontal matrix is stored by columns, with at least 4 spare rows after row
m - 1. A SIMD vector has at most 4 lanes, so one that starts within a column ends before the next
column. During elimination the spare rows hold zeros, and an extra column m holds the row sums of
|L| |U| over the fronts that are already eliminated.

Chains. A wide supernode is cut into a chain of consecutive fronts, each the only child of the
next. The contribution block of one is then the whole frontal matrix of the next. So they share one
allocation, in which each front is a trailing principal submatrix.

A frontal matrix outlives the call that allocates it, so it is raw memory. The int64 array
`addresses` has its address for each front, or 0.
"""

from typing import NamedTuple

import numpy as np

from fastdiag_kernels.frontal.blocks import Block
from fastdiag_kernels.support.compiler import inline, serial, wide
from fastdiag_kernels.support.pointers import allocate, free, pointer, typed

Sides = tuple[Block, Block]

SLACK = 8  # spare numbers after a buffer: `blocks` reads up to two vectors of 4 lanes at a time
# The status of a task is the index of the pivot at which it broke down, or one of these.
SUCCESS, NO_MEMORY = wide(-1), wide(-2)

# A task takes all steps on a list of fronts, or one step on one large front. GATHER, PANEL and
# SCHUR_UPDATE then cover a strip of its rows or columns, so that threads can share the front.
ALL_STEPS = 0
ALLOCATE = 1
GATHER = 2  # the extend-add from the children; in the inversion, the copy from the parent
PIVOT_BLOCK = 3
PANEL = 4  # the blocks (2, 1) and (1, 2)
SCHUR_UPDATE = 5  # elimination only
FINISH = 6  # elimination only: store the front's part of the factors


class Fronts(NamedTuple):
    """The assembly tree. Rows are numbered in the order of elimination; children precede parents.

    Attributes
    ----------
    order, place
        Row ``order[k]`` of the matrix is eliminated k-th. `place` is the inverse permutation.
    starts
        Front s eliminates rows ``starts[s]:starts[s + 1]``.
    ends, rows
        The contribution block of front s has rows ``rows[ends[s]:ends[s + 1]]``, which ascend.
    relative
        For each item of `rows`, its index in the parent's frontal matrix.
    parent, child, sibling
        Each front's parent, last child and previous sibling, or -1.
    span
        The order of the allocation that a front lies in: m of the first front of its chain.
    offsets
        Where the front's panel starts in a row of `Factors.panels`. SLACK numbers follow a panel.
    """

    order: np.ndarray
    place: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    rows: np.ndarray
    relative: np.ndarray
    parent: np.ndarray
    child: np.ndarray
    sibling: np.ndarray
    span: np.ndarray
    offsets: np.ndarray


class Factors(NamedTuple):
    """The factors of H = L U. With pivoting, a front's diagonal block of L is P^T L11.

    Attributes
    ----------
    panels
        One row for each side, with each front's m by w panel of L, or of U^T, by columns.
        The rows are empty if the factors are not kept.
    swaps
        The exchanges that make up P: row k of the pivot block of front s was exchanged with its
        row ``swaps[starts[s] + k]``, for ascending k. It is empty with one side.
    form
        ADJOINT for Cholesky's U = L^H, and else TRANSPOSED. One side then means U = L^T.
    signed
        Whether U = S L^H, with a diagonal S of signs. It takes two sides, and exchanges no rows.
    """

    panels: np.ndarray
    swaps: np.ndarray
    form: int
    signed: bool


@inline
def shape(fronts: Fronts, s: int) -> tuple[int, int]:
    """The number w of rows that front s eliminates, and the order m of its frontal matrix."""
    w = wide(fronts.starts[s + 1] - fronts.starts[s])
    return w, w + fronts.ends[s + 1] - fronts.ends[s]


@inline
def _leading_dimension(span: int) -> int:
    """An odd multiple of 4 from span + 4 on. A large power of two would cause cache conflicts."""
    return (span + 7) // 8 * 8 + 4


@inline
def allocate_front(span: int, panels: np.ndarray) -> int:
    """The address of uninitialised memory for all sides of a frontal matrix of this span, or 0."""
    numbers = len(panels) * _leading_dimension(span) * (span + 1) + SLACK
    return allocate(numbers * panels.itemsize)


@inline
def frontal_matrix(address: int, span: int, m: int, panels: np.ndarray) -> Sides:
    """The sides of a frontal matrix of order m, within the allocation at this address.

    `panels` gives the dtype and the number of sides.
    """
    stride = _leading_dimension(span)
    corner = pointer(typed(address, panels), (span - m) * (stride + 1))
    last_side = pointer(corner, (len(panels) - 1) * stride * (span + 1))
    return (corner, stride), (last_side, stride)


@inline
def factor_panels(panels: np.ndarray, offset: int, m: int) -> Sides:
    """The panels of L and of U^T, with m rows, that start at this offset."""
    last_side = (len(panels) - 1) * panels.shape[1]
    return (pointer(panels, offset), m), (pointer(panels, last_side + offset), m)


@inline
def release(addresses: np.ndarray, s: int) -> None:
    """Free the frontal matrix of front s, if it has one."""
    free(addresses[s])
    addresses[s] = 0


@serial
def release_all(addresses: np.ndarray) -> None:
    """Free the frontal matrices that a failed or interrupted pass has left."""
    for s in range(len(addresses)):
        release(addresses, s)
