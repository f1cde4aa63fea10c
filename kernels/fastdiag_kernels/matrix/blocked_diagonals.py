"""Storage by stripes: for each block of rows, the short pieces of the diagonals that cross it.

A block has 128 bytes of rows, so 16 real ones or 8 complex. Each block has its own offsets, so
periodic ends, several orbitals and vacancies cost little. Equal pieces are stored once, and so a
lattice's hopping stays in the first cache.
"""

from typing import NamedTuple

import numpy as np

from fastdiag_kernels.support.compiler import helper, inline, serial
from fastdiag_kernels.support.simd import item

BYTES = 128
_WORDS = BYTES // 8
_MOST_PIECES = 256  # of one block
_SLOTS = 4096  # of the table that finds equal pieces


class Stripes(NamedTuple):
    """Block b has ``pieces[spans[b, 0]:spans[b, 1]]``.

    A piece holds its first column, which may lie up to a block beyond the matrix, and where its
    values start in `pool`.
    """

    spans: np.ndarray
    pieces: np.ndarray
    pool: np.ndarray


@helper
def _insert(offsets: np.ndarray, values: np.ndarray, count: int, at: int, offset: int) -> None:
    for t in range(count, at, -1):
        offsets[t] = offsets[t - 1]
        for lane in range(values.shape[1]):
            values[t, lane] = values[t - 1, lane]
    offsets[at] = offset
    for lane in range(values.shape[1]):
        values[at, lane] = 0


@inline
def _digest(words: np.ndarray, first: int) -> np.uint64:
    """0 only if all are."""
    mixed = every = np.uint64(0)
    for k in range(_WORDS):
        word = item(words, first + k)
        mixed += (word ^ word >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15 + 0x632BE5AA * k)
        every |= word
    return mixed >> np.uint64(40) | np.uint64(every != 0) << np.uint64(32)


@inline
def _equal(words: np.ndarray, first: int, others: np.ndarray, second: int) -> bool:
    differing = np.uint64(0)
    for k in range(_WORDS):
        differing |= item(words, first + k) ^ item(others, second + k)
    return differing == 0


@serial
def build(csr: tuple, center: complex, scale: float, stripes: Stripes, ranges: np.ndarray) -> int:
    """Store (A - center) scale for some blocks. Costs a visit to each entry and each piece.

    The rows of `ranges` are the first and the end of the blocks, and of the room in `pieces` and in
    `pool`. Returns the longest offset around the ring of all blocks, or -1 if there is no room.
    """
    (indptr, indices, data), (spans, pieces, pool) = csr, stripes
    n, lanes = len(indptr) - 1, BYTES // pool.itemsize
    offsets, values = (
        np.zeros(_MOST_PIECES + 1, np.int64),
        np.zeros((_MOST_PIECES, lanes), pool.dtype),
    )
    flat, slots = values.reshape(-1), np.full(_SLOTS, -1, np.int64)
    words, stored = flat.view(np.uint64), pool.view(np.uint64)
    used, filled, count, reach = ranges[1, 0], ranges[2, 0], 1, 0
    for block in range(ranges[0, 0], ranges[0, 1]):
        top, main = block * lanes, 0
        while offsets[main]:
            main += 1
        offsets[count] = n
        for lane in range(min(lanes, n - top)):
            values[main, lane] = -center * scale
        for i in range(top, min(top + lanes, n)):
            t = 0
            for at in range(item(indptr, i), item(indptr, i + 1)):
                offset = item(indices, at) - i
                while item(offsets, t) < offset:
                    t += 1
                if item(offsets, t) != offset:
                    if count == _MOST_PIECES:
                        return -1
                    _insert(offsets, values, count, t, offset)
                    count += 1
                    offsets[count] = n
                value = item(data, at) - (0 if offset else center)
                flat[np.uint64(t * lanes + i - top)] = value * scale
                t += 1
        spans[block, 0], kept = used, 0
        for t in range(count):
            digest, offset = _digest(words, t * _WORDS), offsets[t]
            if digest or not offset:
                offsets[kept], kept = offset, kept + 1
            if not digest:
                continue
            if used == ranges[1, 1] or filled + lanes > ranges[2, 1]:
                return -1
            slot = digest & np.uint64(_SLOTS - 1)
            if slots[slot] < 0 or not _equal(
                words, t * _WORDS, stored, slots[slot] * (_WORDS // lanes)
            ):
                slots[slot] = filled
                for lane in range(lanes):
                    pool[np.uint64(filled + lane)] = item(flat, t * lanes + lane)
                filled += lanes
            pieces[used, 0], pieces[used, 1], used = top + offset, slots[slot], used + 1
            reach = max(reach, min(abs(offset), n + lanes - abs(offset)))
            for lane in range(lanes):
                flat[np.uint64(t * lanes + lane)] = 0
        spans[block, 1], count = used, kept
    return reach
