"""Sets of integers as bits, and their sums with a few offsets by shift and or.

A set is an array of uint64 words with an empty guard word at each end, so that a shift may read
one word past the data. Bit b of word w stands for ``low + 64 * (w - 1) + b``.
"""

import numpy as np
from numba import prange
from numba.cpython.unsafe.numbers import trailing_zeros

from fastdiag_kernels.support.compiler import inline, parallel, serial

_BLOCK = 1024  # words of the target that stay in the first cache while all offsets pass
_ONE = np.uint64(1)


@serial
def _shift_or(source: np.ndarray, offsets: np.ndarray, target: np.ndarray, block: int) -> None:
    """One block of ``target = source + offsets``, at one operation for each word and offset."""
    end = len(source) - 1
    start, stop = 1 + block * _BLOCK, min(1 + (block + 1) * _BLOCK, end)
    for word in range(start, stop):
        target[np.uint64(word)] = 0
    for offset in offsets:
        skip, down = -offset >> 6, np.uint64(-offset & 63)
        up = np.uint64(63) - down  # with one more shift, since a shift by 64 is undefined
        first = max(start, -skip)
        for step in range(min(stop, end - skip) - first):
            to, at = np.uint64(first + step), np.uint64(first + skip + step)
            target[to] |= source[at] >> down | source[at + _ONE] << _ONE << up


@inline
def _blocks(words: np.ndarray) -> int:
    return (len(words) - 2 + _BLOCK - 1) // _BLOCK


@serial
def add_offsets(
    words: np.ndarray, spare: np.ndarray, offsets: np.ndarray, steps: int, last: np.uint64
) -> None:
    """Add the offsets `steps` times. The sum lands in `spare` if that is odd, and else in `words`.

    `last` masks the last word of data.
    """
    for _ in range(steps):
        for block in range(_blocks(words)):
            _shift_or(words, offsets, spare, block)
        spare[-2] &= last
        words, spare = spare, words


@parallel
def add_offsets_parallel(
    words: np.ndarray, spare: np.ndarray, offsets: np.ndarray, steps: int, last: np.uint64
) -> None:
    for step in range(steps):
        source = spare if step & 1 else words
        target = words if step & 1 else spare
        for block in prange(_blocks(words)):
            _shift_or(source, offsets, target, np.int64(block))
        target[-2] &= last


@serial
def count(words: np.ndarray) -> int:
    total = 0
    for word in words:
        while word:  # LLVM makes this one instruction
            word &= word - _ONE
            total += 1
    return total


@serial
def pack(members: np.ndarray, low: int, words: np.ndarray) -> None:
    for member in members:
        words[1 + (member - low >> 6)] |= _ONE << np.uint64(member - low & 63)


@serial
def unpack(words: np.ndarray, low: int, members: np.ndarray) -> None:
    """Write the members in increasing order; there must be room for `count` of them."""
    filled = np.uint64(0)
    for at in range(1, len(words) - 1):
        word = words[at]
        while word:
            members[filled] = low + 64 * (at - 1) + np.int64(trailing_zeros(word))
            word &= word - _ONE
            filled += _ONE
