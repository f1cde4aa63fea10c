"""The paper's Algorithm 1 on bitsets: a greedy partition of the rows by forbidden differences."""

from typing import NamedTuple

import numpy as np
from numba import prange
from numba.cpython.unsafe.numbers import trailing_zeros

from fastdiag_kernels.support.compiler import parallel, serial

_ONE = np.uint64(1)


class Stamps(NamedTuple):
    """The rows that a row bars from its part, for each of its 64 places in a word.

    For place b they are ``masks[s]`` in the word ``skips[s]`` further on, for s from
    ``starts[b]`` to ``starts[b + 1]``. Empty words are left out.
    """

    starts: np.ndarray
    skips: np.ndarray
    masks: np.ndarray


@serial
def cut_stamps(differences: np.ndarray, stamps: Stamps) -> None:
    """Fill zeroed stamps from sorted differences, of which the first is 0."""
    filled = 0
    for place in range(64):
        last = -1
        for difference in differences:
            skip = place + difference >> 6
            filled += skip != last
            last = skip
            stamps.skips[filled - 1] = skip
            stamps.masks[filled - 1] |= _ONE << np.uint64(place + difference & 63)
        stamps.starts[place + 1] = filled


@serial
def _fill_tile(
    stamps: Stamps,
    left: np.ndarray,
    barred: np.ndarray,
    parts: np.ndarray,
    part: int,
    start: int,
    stop: int,
) -> None:
    """Let one part take all the rows it can from some words of `left`, lowest first."""
    starts, skips, masks = stamps
    for word in range(np.uint64(start), np.uint64(min(stop, len(left)))):
        while left[word] & ~barred[word]:
            place = np.uint64(trailing_zeros(left[word] & ~barred[word]))
            left[word] ^= _ONE << place
            parts[np.uint64(64) * np.uint64(word) + place] = part
            for s in range(starts[place], starts[place + _ONE]):
                barred[np.uint64(word) + skips[s]] |= masks[s]


@serial
def fill_parts(
    stamps: Stamps, left: np.ndarray, barred: np.ndarray, parts: np.ndarray, first: int, tile: int
) -> None:
    """Run the outer loop of Algorithm 1 once for each row of `barred`, from part `first` on.

    `left` has a bit for each row without a part. `barred` is zero, and longer than `left` by the
    longest skip. A row costs one step for each word of its stamp.
    """
    for start in range(0, len(left), tile):
        for lane in range(len(barred)):
            _fill_tile(stamps, left, barred[lane], parts, first + lane, start, start + tile)


@parallel
def fill_parts_parallel(
    stamps: Stamps, left: np.ndarray, barred: np.ndarray, parts: np.ndarray, first: int, tile: int
) -> None:
    """Each part trails the one before by a tile, so it sees what it would see in `fill_parts`."""
    tiles = (len(left) + tile - 1) // tile
    starts, skips, masks = stamps  # a parallel loop cannot take a tuple of arrays
    for wave in range(tiles + len(barred) - 1):
        lowest = max(0, wave - tiles + 1)
        for step in prange(min(len(barred), wave + 1) - lowest):
            lane = lowest + np.int64(step)
            start, own = (wave - lane) * tile, Stamps(starts, skips, masks)
            _fill_tile(own, left, barred[lane], parts, first + lane, start, start + tile)
