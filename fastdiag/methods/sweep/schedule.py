"""Compile the slots that the sweep needs into the tables that its kernels follow.

The sweep computes entries of a Faber (on an interval, Chebyshev) series p = sum_s c_s F_s(B), in
the normalised B = (A - center) / capacity. Row i of F_s(B) is v_s = v_s-1 B + gamma_s v_s-2, with
v_0 = e_i^T. The result is a weighted sum of the v_s, or if `weights.quadratic`, of the inner
products <v_s, v_s> and <v_s, v_s-1>.

A *slot* is the entry of v_s at one offset from i, a *cell* is the SIMD vector of the work array
that holds it, and a *segment* is a stretch of slots of one step. A *band* is a diagonal of B,
modulo n, and a *term* is the product of a slot with an off-diagonal band. The format of the tables
is that of `fastdiag_kernels.polynomial.sweep.Program`.
"""

from typing import NamedTuple

import numpy as np

from fastdiag.candidates.weights import Weights
from fastdiag.matrix.bands import Layout
from fastdiag.methods.sweep import supports
from fastdiag.methods.sweep.supports import Masks, Step
from fastdiag_kernels.polynomial.sweep import EIGHTHS, Program

# The most slots whose products are summed in float32. `precision` bounds the error for any choice.
SINGLE_SUM = 256


class Schedule(NamedTuple):
    """All that the kernels need besides the entries of B.

    Attributes
    ----------
    program
        The slots to compute, and their operands.
    table
        The weights of each segment (for inner products) or of each step (for a linear combination).
    offsets
        The sorted offsets of the diagonals of p(A) that are computed; only 0 for inner products.
    picks, pick_ends
        For a linear combination: rows of a cell and the index in `offsets` to which it is added,
        and where the rows of each step end, after a leading 0.
    halo
        How many columns before and after its own a row reads.
    cells
        The number of cells of the work array.
    stencil
        Whether each slot has a term for every band. That is faster for few, mostly used bands.
    double_segments, handover
        How many segments run in float64, and the cells that the others take over from them.
        `handover` is empty if none runs in float32.
    """

    program: Program
    table: np.ndarray
    offsets: np.ndarray
    picks: np.ndarray
    pick_ends: np.ndarray
    halo: tuple[int, int]
    cells: int
    stencil: bool
    double_segments: int
    handover: np.ndarray

    @property
    def work(self) -> int:
        """The number of multiply-adds for each row of A."""
        # gamma_s and the main diagonal take one each, and the inner products two more.
        per_slot = 4 if self.table.ndim == 3 else 2
        picked = len(self.picks) * self.table.shape[1]
        return int(self.program.slots[-1:, -1].sum()) + per_slot * len(self.program.slots) + picked


def multiplicities(step: Step, n: int, mirrored: bool) -> np.ndarray:
    """How often each slot of a step counts in an inner product: once, unless `mirrored`.

    For a Hermitian F_s(B), the offsets u and -u add the same to a sum over all rows. So a
    `mirrored` trace counts u > 0 twice and u < 0 not at all. The offsets 0 and n/2 are their own
    mirror images.
    """
    if not mirrored:
        return np.ones(len(step.offsets))
    return np.where(2 * step.offsets == n, 1.0, 1.0 + np.sign(step.offsets))


def compile_schedule(
    layout: Layout,
    steps: list[Step],
    used: Masks,
    kept: Masks,
    weights: Weights,
    mirrored: bool,
    stencil: bool,
    double_steps: int,
) -> Schedule:
    """The tables for the `kept` slots that are `used` in the result, or on which those depend.

    The steps up to `double_steps` run in float64. `mirrored` is as in `multiplicities`, and
    `stencil` as in `Schedule`.
    """
    needed = supports.needed(steps, used, kept)
    offsets = [step.offsets[mask] for step, mask in zip(steps, needed, strict=True)]
    support = np.unique(np.concatenate(offsets))
    # An offset has one cell for even steps and one for odd ones, so v_s overwrites v_s-2 in place.
    # A slot that is not needed gets cell 0, which holds zeros.
    cells = [
        np.where(mask, 1 + 2 * np.searchsorted(support, step.offsets) + s % 2, 0)
        for s, (step, mask) in enumerate(zip(steps, needed, strict=True))
    ]
    slots, terms = _slots_and_terms(steps, cells, np.concatenate(offsets[1:]) - support[0], stencil)
    sizes = [len(step_offsets) for step_offsets in offsets[1:]]
    if weights.quadratic:
        counts = [multiplicities(step, layout.n, mirrored) for step in steps]
        slot_counts = np.concatenate([counts[s][needed[s]] for s in range(1, len(steps))])
        ends, step_of, table = _segments(sizes, slot_counts, weights.table, double_steps)
        outputs = _picks(steps[:1], cells[:1], [np.ones(1, bool)])
    else:
        ends, step_of, table = np.cumsum([0, *sizes]), np.arange(len(sizes)), weights.table
        outputs = _picks(steps, cells, used)
    gammas = np.array([step.gamma for step in steps[1:]], dtype=float)[step_of]
    program = Program(slots, terms, ends, gammas, int(cells[0][0]), layout.has_main)
    halo, cell_count = (int(-support[0]), int(support[-1])), 2 * len(support) + 1
    handover = np.concatenate(cells[max(double_steps - 1, 0) : double_steps + 1])
    handover = handover[handover > 0] if double_steps < len(steps) - 1 else handover[:0]
    double_segments = int(np.count_nonzero(step_of < double_steps))
    return Schedule(program, table, *outputs, halo, cell_count, stencil, double_segments, handover)


def _slots_and_terms(
    steps: list[Step], cells: list[np.ndarray], columns: np.ndarray, stencil: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`Program.slots` and `Program.terms`, from each slot's cell and its column in the window.

    The window is the columns of B that a row reads. A row of `slots` has the column, the cell, the
    cells at the same offset in steps s - 1 and s - 2, and the end of the slot's terms. A row of
    `terms` has an operand's cell and its band. For a stencil it has instead a slot's column, its
    three cells and an operand's cell for each band, with all cells multiplied by EIGHTHS to save a
    shift in each address.
    """
    slots, terms = [], []
    for s, step in enumerate(steps[1:], 1):
        mask = cells[s] != 0
        operands = supports.gathered(cells[s - 1], step.sources[mask])
        penultimate = supports.gathered(cells[s - 2], step.penultimate[mask])
        slot, band = np.nonzero(operands[:, 1:])
        lengths = np.bincount(slot, minlength=len(penultimate))
        slots.append(np.array([cells[s][mask], operands[:, 0], penultimate, lengths], np.uint32))
        step_terms = operands[:, 1:].T if stencil else [operands[slot, band + 1], band + 1]
        terms.append(np.array(step_terms, np.uint32))
    table = np.vstack([columns.astype(np.uint32), np.hstack(slots)])
    table[-1] = np.cumsum(table[-1])
    listed = np.hstack(terms)
    if stencil:
        listed = np.vstack([table[:1], EIGHTHS * table[1:-1], EIGHTHS * listed])
    return np.ascontiguousarray(table.T), np.ascontiguousarray(listed.T)


def _segments(
    sizes: list[int], counts: np.ndarray, table: np.ndarray, double_steps: int
) -> tuple[np.ndarray, ...]:
    """Cut the slots into segments of one step and one multiplicity, for the inner products.

    `sizes` has the number of slots of each step from 1, and `counts` each slot's multiplicity. A
    segment in float32 has at most SINGLE_SUM slots. Returns the ends of the segments after a
    leading 0, each one's step s as the index s - 1, and its weights times its multiplicity.
    """
    step_of = np.repeat(np.arange(len(sizes)), sizes)
    pieces = (np.arange(len(step_of)) - (np.cumsum(sizes) - sizes)[step_of]) // SINGLE_SUM
    keys = np.array([step_of, counts, np.where(step_of >= double_steps, pieces, 0)])
    starts = np.flatnonzero(np.diff(keys, prepend=-1).any(axis=0))
    scaled = table[step_of[starts]] * counts[starts, None, None]
    return np.append(starts, len(step_of)), step_of[starts], scaled


def _picks(
    steps: list[Step], cells: list[np.ndarray], used: Masks
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Schedule.offsets`, `picks` and `pick_ends` for the used slots that have a cell."""
    masks = [mask & (cell != 0) for mask, cell in zip(used, cells, strict=True)]
    offsets = np.concatenate([step.offsets[mask] for step, mask in zip(steps, masks, strict=True)])
    distinct, index = np.unique(offsets, return_inverse=True)
    picked = np.concatenate([cell[mask] for cell, mask in zip(cells, masks, strict=True)])
    ends = np.cumsum([0] + [np.count_nonzero(mask) for mask in masks])
    return distinct, np.column_stack([picked, index]).astype(np.uint32), ends
