"""The paper's Algorithm 1 on bitsets: a greedy partition of the rows by forbidden differences.

In the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024) the forbidden differences are the offsets
j - i on which a polynomial of degree k in A may be nonzero. Two rows may share a part only if their
difference is not forbidden. A part takes the lowest unassigned row i that it may, and then forbids
the rows i + d for each forbidden difference d >= 0. Rows are taken in increasing order, so those
below i need no mark. Bit b of word w stands for row 64w + b.
"""

from typing import NamedTuple

import numpy as np
from numba import prange
from numba.cpython.unsafe.numbers import trailing_zeros

from fastdiag_kernels.support.compiler import parallel, serial

_ONE = np.uint64(1)


class ShiftedMasks(NamedTuple):
    """The bitset of the forbidden differences, shifted by each of the 64 bit positions in a word.

    The row at bit b of word w forbids the bits ``masks[s]`` of word ``w + skips[s]``, for s in
    ``range(starts[b], starts[b + 1])``. Empty words are left out. All three arrays are uint64.
    """

    starts: np.ndarray
    skips: np.ndarray
    masks: np.ndarray


@serial
def build_masks(differences: np.ndarray, shifted: ShiftedMasks) -> None:
    """Fill the zeroed arrays of `shifted` from the sorted `differences`, of which the first is 0.

    A shift spreads a word over at most two, so `skips` and `masks` need 128 elements for each
    nonempty word of the differences' bitset. Costs 64 steps for each difference.
    """
    filled = 0
    for bit in range(64):
        last_skip = -1
        for difference in differences:
            skip = (bit + difference) >> 6
            if skip != last_skip:
                filled += 1
            last_skip = skip
            shifted.skips[filled - 1] = skip
            shifted.masks[filled - 1] |= _ONE << np.uint64((bit + difference) & 63)
        shifted.starts[bit + 1] = filled


@serial
def _fill_tile(
    shifted: ShiftedMasks,
    unassigned: np.ndarray,
    forbidden: np.ndarray,
    parts: np.ndarray,
    part: int,
    start: int,
    stop: int,
) -> None:
    """Assign to `part` every row that it may take in words `start` to `stop`, lowest first."""
    starts, skips, masks = shifted
    for word in range(np.uint64(start), np.uint64(min(stop, len(unassigned)))):
        while unassigned[word] & ~forbidden[word]:
            bit = np.uint64(trailing_zeros(unassigned[word] & ~forbidden[word]))
            unassigned[word] ^= _ONE << bit
            parts[np.uint64(64) * np.uint64(word) + bit] = part
            # The difference 0 forbids the row itself. `forbidden` is padded by the longest skip.
            for s in range(starts[bit], starts[bit + _ONE]):
                forbidden[np.uint64(word) + skips[s]] |= masks[s]


@serial
def fill_parts(
    shifted: ShiftedMasks,
    unassigned: np.ndarray,
    forbidden: np.ndarray,
    parts: np.ndarray,
    first_part: int,
    tile: int,
) -> None:
    """Fill the parts ``first_part + lane``, one for each row of `forbidden`, by Algorithm 1.

    `unassigned` is the bitset of the rows without a part. A row that is taken leaves it, and gets
    its part in `parts`. Each row of `forbidden` is a zeroed bitset, longer than `unassigned` by the
    longest skip. All lanes pass over `tile` words before any goes on, to stay in cache. A row that
    is taken costs one step for each word of its mask.
    """
    for start in range(0, len(unassigned), tile):
        for lane in range(len(forbidden)):
            _fill_tile(
                shifted, unassigned, forbidden[lane], parts, first_part + lane, start, start + tile
            )


@parallel
def fill_parts_parallel(
    shifted: ShiftedMasks,
    unassigned: np.ndarray,
    forbidden: np.ndarray,
    parts: np.ndarray,
    first_part: int,
    tile: int,
) -> None:
    """`fill_parts` as a wavefront, with one lane to a thread.

    Each lane trails the one before by a tile. So it sees the same unassigned rows as in
    `fill_parts`, and no two threads write to one word.
    """
    tiles = (len(unassigned) + tile - 1) // tile
    starts, skips, masks = shifted  # a parallel loop cannot take a tuple of arrays
    for wave in range(tiles + len(forbidden) - 1):
        lowest = max(0, wave - tiles + 1)
        for step in prange(min(len(forbidden), wave + 1) - lowest):
            lane = lowest + np.int64(step)
            start = (wave - lane) * tile
            regrouped = ShiftedMasks(starts, skips, masks)
            _fill_tile(
                regrouped,
                unassigned,
                forbidden[lane],
                parts,
                first_part + lane,
                start,
                start + tile,
            )
