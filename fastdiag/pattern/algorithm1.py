"""The paper's Algorithm 1: parts of the rows, such that p(A) couples no two rows of a part."""

import numpy as np

from fastdiag.runtime import execution, threads
from fastdiag_kernels.paper import algorithm1 as kernel

_LANES = 32  # parts filled in one pass; each has a bitset of its own
_LARGEST_TILE = 2048  # words, whose rows' labels stay in cache during a pass


def algorithm1(reach: np.ndarray, n: int, max_parts: int | None = None) -> np.ndarray | None:
    """The part of each row, from 0, or None beyond `max_parts`. `reach` is the paper's U_k.

    While rows are left, open a part. It takes the lowest row that is left and not barred from it,
    and bars the rows that differ from that one by an element of U_k, until it can take no more.
    """
    most = n if max_parts is None else min(max_parts, n)
    differences = np.union1d(np.abs(np.asarray(reach, dtype=np.int64)), [0])
    differences = differences[differences < max(n, 1)]
    if n and np.count_nonzero(differences == np.arange(len(differences))) > most:
        return None  # that many consecutive rows bar each other
    stamps, parts = _stamps(differences), np.empty(n, dtype=np.int32)
    left = np.full(-(-n // 64), ~np.uint64(0))
    left[-1:] >>= np.uint64(-n % 64)
    tile = int(np.clip(len(left) // 16, 1, _LARGEST_TILE))
    # No row has more earlier rows to avoid than there are positive differences.
    barred = np.empty((min(_LANES, len(differences)), len(left) + differences[-1] // 64 + 1), "u8")
    work = n * min(1, 2 * _LANES / len(differences)) * int(stamps.starts[1]) + barred.size
    for first in range(0, most, len(barred)):
        execution.checkpoint()
        barred.fill(0)
        arguments = stamps, left, barred[: most - first], parts, first, tile
        threads.launch(kernel.fill_parts_parallel, kernel.fill_parts, work, *arguments)
        if not left.any():
            break
    return None if left.any() else parts


def _stamps(differences: np.ndarray) -> kernel.Stamps:
    words = 1 + np.count_nonzero(np.diff(differences >> 6))
    room = 64 * 2 * words  # a shift spreads a word over at most two
    stamps = kernel.Stamps(*(np.zeros(size, dtype=np.uint64) for size in (65, room, room)))
    kernel.cut_stamps(differences, stamps)
    return stamps
