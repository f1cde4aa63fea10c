"""Turn the needed slots into the tables that the kernels follow."""

from typing import NamedTuple

import numpy as np

from fastdiag.candidates.weights import Weights
from fastdiag.matrix.bands import Layout
from fastdiag.methods.sweep import supports
from fastdiag.methods.sweep.supports import Step
from fastdiag_kernels.polynomial.sweep import EIGHTHS, Program

SINGLE_SUM = 256  # slots whose products are added up in float32


class Schedule(NamedTuple):
    """All that a chunk needs besides its bands.

    Attributes
    ----------
    table
        The weights of each segment (inner products) or of each step (a linear combination).
    wanted, picks, pick_ends
        For a linear combination: its offsets, and the cells that go into each.
    halo
        How many columns before and after its own a tile reads.
    cells
        The vectors in the work array.
    stencil
        Whether each slot has a term for each band. Few bands that are mostly used are quicker so.
    double, handed
        How many segments run in float64, and the cells that those in float32 take from them.
    """

    program: Program
    table: np.ndarray
    wanted: np.ndarray
    picks: np.ndarray
    pick_ends: np.ndarray
    halo: tuple[int, int]
    cells: int
    stencil: bool
    double: int
    handed: np.ndarray

    @property
    def work(self) -> int:
        """Multiply-adds for each row."""
        per_slot = 4 if self.table.ndim == 3 else 2
        picked = len(self.picks) * self.table.shape[1]
        return int(self.program.slots[-1:, -1].sum()) + per_slot * len(self.program.slots) + picked


def counts(step: Step, n: int, mirrored: bool) -> np.ndarray:
    """How often each slot enters an inner product.

    F_s(B) is Hermitian, so a sum over all rows may take the offset u twice and leave -u out.
    """
    if not mirrored:
        return np.ones(len(step.offsets))
    return np.where(2 * step.offsets == n, 1.0, 1.0 + np.sign(step.offsets))


def compile_schedule(
    layout: Layout,
    steps: list[Step],
    used: list[np.ndarray],
    kept: list[np.ndarray],
    weights: Weights,
    mirrored: bool,
    double: int | None,
) -> Schedule:
    """`used` marks the slots that enter the answer, and `kept` those that are not negligible.

    `double` is None, or for a stencil the number of steps in float64.
    """
    needed = supports.needed(steps, used, kept)
    offsets = [step.offsets[mask] for step, mask in zip(steps, needed, strict=True)]
    reach = np.unique(np.concatenate(offsets))
    # An offset has one cell for even steps and one for odd ones, so a step overwrites in place.
    cells = [
        (1 + 2 * np.searchsorted(reach, step.offsets) + s % 2) * mask
        for s, (step, mask) in enumerate(zip(steps, needed, strict=True))
    ]
    slots, terms = _slots_and_terms(
        steps, cells, np.concatenate(offsets[1:]) - reach[0], double is not None
    )
    stencil, double = double is not None, len(steps) if double is None else double
    sizes = [len(own) for own in offsets[1:]]
    if weights.quadratic:
        times = [counts(steps[s], layout.n, mirrored)[needed[s]] for s in range(1, len(steps))]
        ends, owner, table = _segments(sizes, np.concatenate(times), weights.table, double)
        wanted, picks, pick_ends = _picks(steps[:1], cells[:1], [np.ones(1, bool)])
    else:
        ends, owner, table = np.cumsum([0, *sizes]), np.arange(len(sizes)), weights.table
        wanted, picks, pick_ends = _picks(steps, cells, used)
    recall = np.array([step.recall for step in steps[1:]], dtype=float)[owner]
    program = Program(slots, terms, ends, recall, int(cells[0][0]), layout.main)
    halo = int(-reach[0]), int(reach[-1])
    handed = np.concatenate(cells[max(double - 1, 0) : double + 1]) * (double < len(steps) - 1)
    precisions = stencil, int(np.count_nonzero(owner < double)), handed[handed > 0]
    return Schedule(program, table, wanted, picks, pick_ends, halo, 2 * len(reach) + 1, *precisions)


def _slots_and_terms(
    steps: list[Step], cells: list[np.ndarray], places: np.ndarray, stencil: bool
) -> tuple[np.ndarray, np.ndarray]:
    slots, terms = [], []
    for s, step in enumerate(steps[1:], 1):
        mask = cells[s] != 0
        operands = supports.gathered(cells[s - 1], step.sources[mask])
        before = supports.gathered(cells[s - 2], step.before[mask])
        slot, band = np.nonzero(operands[:, 1:])
        lengths = np.bincount(slot, minlength=len(before))
        slots.append(np.array([cells[s][mask], operands[:, 0], before, lengths], np.uint32))
        own = operands[:, 1:].T if stencil else [operands[slot, band + 1], band + 1]
        terms.append(np.array(own, np.uint32))
    table = np.vstack([places.astype(np.uint32), np.hstack(slots)])
    table[-1] = np.cumsum(table[-1])
    listed = np.hstack(terms)
    if stencil:
        listed = np.vstack([table[:1], EIGHTHS * table[1:-1], EIGHTHS * listed])
    return np.ascontiguousarray(table.T), np.ascontiguousarray(listed.T)


def _segments(
    sizes: list[int], times: np.ndarray, table: np.ndarray, double: int
) -> tuple[np.ndarray, ...]:
    """Runs of slots with one step and one count: their ends, their step, their weights."""
    owner = np.repeat(np.arange(len(sizes)), sizes)
    pieces = (np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]) // SINGLE_SUM
    keys = np.array([owner, times, pieces * (owner >= double)])
    starts = np.flatnonzero(np.diff(keys, prepend=-1).any(axis=0))
    scaled = table[owner[starts]] * times[starts, None, None]
    return np.append(starts, len(owner)), owner[starts], scaled


def _picks(
    steps: list[Step], cells: list[np.ndarray], used: list[np.ndarray]
) -> tuple[np.ndarray, ...]:
    masks = [mask & (cell != 0) for mask, cell in zip(used, cells, strict=True)]
    offsets = np.concatenate([step.offsets[mask] for step, mask in zip(steps, masks, strict=True)])
    wanted, place = np.unique(offsets, return_inverse=True)
    picked = np.concatenate([cell[mask] for cell, mask in zip(cells, masks, strict=True)])
    ends = np.cumsum([0] + [np.count_nonzero(mask) for mask in masks])
    return wanted, np.column_stack([picked, place]).astype(np.uint32), ends
