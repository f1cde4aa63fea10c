"""Sets of integers as bitsets, and their sumsets with a few offsets, by shift and bitwise or.

The sumset X + R = {x + r} is the union of X shifted by each r. In the paper (Hamadi, Mahdavi-Amiri
and Schweitzer, 2024), S_k holds the offsets j - i on which A^k may be nonzero. The sumset with the
offsets of A's nonzero diagonals, less the sums that fall outside the matrix, takes S_k to S_(k+1).

A set is an array of uint64 words with an empty guard word at each end, so that a shift may read one
word past the data. Bit b of word w stands for ``low + 64 * (w - 1) + b``.
"""

import numpy as np
from numba import prange
from numba.cpython.unsafe.numbers import trailing_zeros

from fastdiag_kernels.support.compiler import inline, parallel, serial

_BLOCK = 1024  # words of the target that stay in the L1 cache while all offsets pass (tuned)
_ONE = np.uint64(1)


@serial
def _shift_or(source: np.ndarray, offsets: np.ndarray, target: np.ndarray, block: int) -> None:
    """Write one block of _BLOCK words of the sumset ``source + offsets`` to `target`.

    Sums outside the words of data are dropped. Costs one step for each word and offset.
    """
    end = len(source) - 1
    start, stop = 1 + block * _BLOCK, min(1 + (block + 1) * _BLOCK, end)
    for word in range(start, stop):
        target[np.uint64(word)] = 0
    for offset in offsets:
        # Word w of the target takes its bits from the words w + skip and w + skip + 1.
        skip, down = -offset >> 6, np.uint64(-offset & 63)
        up = np.uint64(63) - down  # with one more shift, since a shift by 64 is undefined
        # These limits keep 0 <= at < end, so that both reads lie within `source`.
        first = max(start, -skip)
        for step in range(min(stop, end - skip) - first):
            to, at = np.uint64(first + step), np.uint64(first + skip + step)
            target[to] |= source[at] >> down | source[at + _ONE] << _ONE << up


@inline
def _block_count(words: np.ndarray) -> int:
    """The number of blocks that cover the words between the two guards."""
    return (len(words) - 2 + _BLOCK - 1) // _BLOCK


@serial
def add_offsets(
    words: np.ndarray, scratch: np.ndarray, offsets: np.ndarray, steps: int, last_mask: np.uint64
) -> None:
    """Replace a set by its sumset with `offsets`, `steps` times over.

    The set starts in `words`, and alternates between the two arrays: it ends in `scratch` if
    `steps` is odd, and else in `words`. `last_mask` has the bits of the last word of data that are
    in range. Each step costs one operation for each word and offset.
    """
    for _ in range(steps):
        for block in range(_block_count(words)):
            _shift_or(words, offsets, scratch, block)
        scratch[-2] &= last_mask
        words, scratch = scratch, words


@parallel
def add_offsets_parallel(
    words: np.ndarray, scratch: np.ndarray, offsets: np.ndarray, steps: int, last_mask: np.uint64
) -> None:
    """`add_offsets`, with the blocks of each step shared among threads."""
    for step in range(steps):
        source = scratch if step & 1 else words
        target = words if step & 1 else scratch
        for block in prange(_block_count(words)):
            _shift_or(source, offsets, target, np.int64(block))
        target[-2] &= last_mask


@serial
def count(words: np.ndarray) -> int:
    """The number of members of a set: the population count of its words."""
    total = 0
    for word in words:
        while word:  # LLVM makes this one instruction
            word &= word - _ONE
            total += 1
    return total


@serial
def pack(members: np.ndarray, low: int, words: np.ndarray) -> None:
    """Set the bit of each of the `members`, which must lie within the words of data."""
    for member in members:
        words[1 + (member - low >> 6)] |= _ONE << np.uint64(member - low & 63)


@serial
def unpack(words: np.ndarray, low: int, members: np.ndarray) -> None:
    """Write the set to `members` in increasing order. That must have ``count(words)`` elements."""
    filled = np.uint64(0)
    for at in range(1, len(words) - 1):
        word = words[at]
        while word:
            members[filled] = low + 64 * (at - 1) + np.int64(trailing_zeros(word))
            word &= word - _ONE
            filled += _ONE
