"""Where the numbers of a front lie, and the steps in which a pass visits it.

A front has w rows of its own and m in all. It has one side if it is symmetric, and for LU two:
the second holds the transpose. While it is live, each side is a square with one more column.
"""

from typing import NamedTuple

import numpy as np

from fastdiag_kernels.frontal.blocks import Block, at
from fastdiag_kernels.support.compiler import inline, serial, wide
from fastdiag_kernels.support.pointers import allocate, free, pointer, typed

SLACK = 8  # numbers after the end of anything that `blocks` works on
NO_MEMORY = wide(-2)
# A task takes whole fronts, or one step of a large front on some of its rows or columns.
WHOLE, OPEN, GATHER, PIVOT, SOLVE, UPDATE, CLOSE = range(7)


class Fronts(NamedTuple):
    """The tree. Rows are counted in the order of elimination, and children precede parents.

    Front s owns rows ``starts[s]:starts[s + 1]``, and has ``rows[ends[s]:ends[s + 1]]`` below
    them. `relative` gives their places in the parent. A wide separator is a chain of fronts that
    share one square, whose size is their `span`. The panel of L starts at ``offsets[s]``.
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
    """L and the transpose of U, as m by w panels in one row for each side.

    `form` is ADJOINT if U is the adjoint of L. `swaps` has the exchanges of rows within a front.
    `signed` asks for none, and for a U that is the adjoint of L up to the signs of its rows.
    """

    panels: np.ndarray
    swaps: np.ndarray
    form: int
    signed: bool


@inline
def shape(fronts: Fronts, s: int) -> tuple[int, int]:
    """w and m."""
    w = wide(fronts.starts[s + 1] - fronts.starts[s])
    return w, w + fronts.ends[s + 1] - fronts.ends[s]


@inline
def _stride(span: int) -> int:
    """It leaves room for a vector beyond the last row, and is no power of two."""
    return (span + 7) // 8 * 8 + 4


@inline
def new_square(fronts: Fronts, factors: Factors, s: int) -> int:
    numbers = len(factors.panels) * _stride(fronts.span[s]) * (fronts.span[s] + 1) + SLACK
    return allocate(numbers * factors.panels.itemsize)


@inline
def square(fronts: Fronts, factors: Factors, held: np.ndarray, s: int, side: int) -> Block:
    """A side of a live front. `held` has the address of each one's memory."""
    span = wide(fronts.span[s])
    first = span - shape(fronts, s)[1]
    return at((typed(held[s], factors.panels), _stride(span)), first, first + side * (span + 1))


@inline
def panel(fronts: Fronts, factors: Factors, s: int, side: int) -> Block:
    first = side * factors.panels.shape[1] + fronts.offsets[s]
    return pointer(factors.panels, first), shape(fronts, s)[1]


@inline
def release(held: np.ndarray, s: int) -> None:
    free(held[s])
    held[s] = 0


@serial
def release_all(held: np.ndarray) -> None:
    for s in range(len(held)):
        release(held, s)
