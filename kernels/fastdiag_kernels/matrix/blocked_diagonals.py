"""Blocked diagonal storage: the DIA format, with separate offsets for each block of rows.

A block has 16 real rows or 8 complex ones. A *piece* is the part of one diagonal that lies in one
block, padded with zeros: 128 bytes. A product with a vector then takes one SIMD multiply-add for
each piece, and no gather.

Since each block has its own offsets, periodic boundaries, several orbitals and vacancies cost
little. Equal pieces are stored once, as far as a small hash table finds them, so the hopping terms
of a lattice stay in the L1 cache.
"""

from typing import NamedTuple

import numpy as np

from fastdiag_kernels.support.compiler import helper, inline, serial
from fastdiag_kernels.support.simd import item

BLOCK_BYTES = 128  # the size of a piece, and of a block of a vector
_WORDS = BLOCK_BYTES // 8  # 64-bit words in a piece
_MAX_PIECES = 256  # tuned: the most diagonals that one block may have
_SLOTS = 4096  # tuned: the size of the hash table of pieces; it must be a power of two

Csr = tuple[np.ndarray, np.ndarray, np.ndarray]  # indptr, indices, data


class BlockedDiagonals(NamedTuple):
    """A matrix in blocked diagonal storage.

    Attributes
    ----------
    spans
        Shape (blocks, 2). Block b has ``pieces[spans[b, 0]:spans[b, 1]]``, by increasing offset.
    pieces
        Shape (pieces, 2): the column of a piece's entry in the first row of its block, and the
        index of its first value in `pool`. A piece may overhang either end of the columns by less
        than a block, with zeros, so vectors need a block of padding at each end.
    pool
        The values of the distinct pieces, one after the other.
    """

    spans: np.ndarray
    pieces: np.ndarray
    pool: np.ndarray


@helper
def _insert(offsets: np.ndarray, values: np.ndarray, count: int, at: int, offset: int) -> None:
    """Insert a zero piece with this offset at position `at` among the `count` sorted ones."""
    for t in range(count, at, -1):
        offsets[t] = offsets[t - 1]
        for lane in range(values.shape[1]):
            values[t, lane] = values[t - 1, lane]
    offsets[at] = offset
    for lane in range(values.shape[1]):
        values[at, lane] = 0


@inline
def _hash(words: np.ndarray, first: int) -> np.uint64:
    """A hash of the piece that starts at ``words[first]``. It is 0 just if all its bits are.

    The low 24 bits are a multiplicative hash, and bit 32 says that some word is not zero.
    """
    mixed = any_bits = np.uint64(0)
    for k in range(_WORDS):
        word = item(words, first + k)
        mixed += (word ^ word >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15 + 0x632BE5AA * k)
        any_bits |= word
    return mixed >> np.uint64(40) | np.uint64(any_bits != 0) << np.uint64(32)


@inline
def _equal(words: np.ndarray, first: int, others: np.ndarray, second: int) -> bool:
    """Whether two pieces agree in every bit. The loop is branch-free, so that it vectorises."""
    differing = np.uint64(0)
    for k in range(_WORDS):
        differing |= item(words, first + k) ^ item(others, second + k)
    return differing == 0


@serial
def build(
    csr: Csr, center: complex, scale: float, diagonals: BlockedDiagonals, ranges: np.ndarray
) -> int:
    """Store a range of blocks of ``scale (A - center I)``. Costs one visit to each entry and piece.

    The columns in each row of A must be sorted and distinct. `ranges` has shape (3, 2), and gives
    the start and the stop of the blocks to convert, of the rows of `pieces` to fill, and of the
    part of `pool` to fill. Calls with disjoint ranges may run at once.

    Returns the largest |offset|, measured the shorter way round a ring of n rows and one more
    block. Returns -1 if a block has too many diagonals, or if `pieces` or `pool` is full.
    """
    (indptr, indices, data), (spans, pieces, pool) = csr, diagonals
    n, lanes = len(indptr) - 1, BLOCK_BYTES // pool.itemsize
    # The current block: `count` sorted offsets, among them always 0, and their pieces.
    offsets = np.zeros(_MAX_PIECES + 1, np.int64)
    values = np.zeros((_MAX_PIECES, lanes), pool.dtype)
    flat, slots = values.reshape(-1), np.full(_SLOTS, -1, np.int64)
    words, pool_words = flat.view(np.uint64), pool.view(np.uint64)
    next_piece, next_value, count, bandwidth = ranges[1, 0], ranges[2, 0], 1, 0
    for block in range(ranges[0, 0], ranges[0, 1]):
        first_row, main = block * lanes, 0
        while offsets[main] != 0:
            main += 1
        offsets[count] = n  # a sentinel above every offset, which ends the search below
        for lane in range(min(lanes, n - first_row)):
            values[main, lane] = -center * scale
        for i in range(first_row, min(first_row + lanes, n)):
            t = 0
            for at in range(item(indptr, i), item(indptr, i + 1)):
                offset = item(indices, at) - i
                while item(offsets, t) < offset:
                    t += 1
                if item(offsets, t) != offset:
                    if count == _MAX_PIECES:
                        return -1
                    _insert(offsets, values, count, t, offset)
                    count += 1
                    offsets[count] = n
                value = item(data, at) - (center if offset == 0 else 0)
                flat[np.uint64(t * lanes + i - first_row)] = value * scale
                t += 1
        # Emit and clear the nonzero pieces. The next block starts from their offsets.
        spans[block, 0], kept = next_piece, 0
        for t in range(count):
            key, offset = _hash(words, t * _WORDS), offsets[t]
            if key != 0 or offset == 0:
                offsets[kept], kept = offset, kept + 1
            if key == 0:
                continue
            if next_piece == ranges[1, 1] or next_value + lanes > ranges[2, 1]:
                return -1
            slot = key & np.uint64(_SLOTS - 1)
            match = slots[slot] * (_WORDS // lanes)  # the first word of the piece in this slot
            if match < 0 or not _equal(words, t * _WORDS, pool_words, match):
                slots[slot] = next_value
                for lane in range(lanes):
                    pool[np.uint64(next_value + lane)] = item(flat, t * lanes + lane)
                next_value += lanes
            pieces[next_piece, 0], pieces[next_piece, 1] = first_row + offset, slots[slot]
            next_piece += 1
            bandwidth = max(bandwidth, min(abs(offset), n + lanes - abs(offset)))
            for lane in range(lanes):
                flat[np.uint64(t * lanes + lane)] = 0
        spans[block, 1], count = next_piece, kept
    return bandwidth
