"""A greedy partition of the rows, for probing the trace or the diagonal with one vector a part.

This is Algorithm 1 of the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024). No two rows of a part
differ by an element of U_k, the offsets j - i on which a polynomial p(A) of degree k may be
nonzero. So p(A) has a zero wherever two different rows of one part meet. Only the offsets are used,
and never the graph of A.
"""

import numpy as np

from fastdiag.runtime import execution, threads
from fastdiag_kernels.paper import algorithm1 as kernel

_LANES = 32  # parts filled in one pass over the rows, each with a bitset of its own (tuned)
_MAX_TILE = 2048  # words of 64 rows whose part numbers stay in cache during a pass (tuned)


def algorithm1(reach: np.ndarray, n: int, max_parts: int | None = None) -> np.ndarray | None:
    """The part of each row, numbered from 0, or None if that takes more than `max_parts` parts.

    `reach` is the paper's U_k. While unassigned rows remain, open a part. It takes the lowest
    unassigned row that is not forbidden to it, and forbids the rows that differ from that one by an
    element of U_k, until it can take no more.
    """
    limit = n if max_parts is None else min(max_parts, n)
    differences = np.union1d(np.abs(np.asarray(reach, dtype=np.int64)), [0])
    differences = differences[differences < max(n, 1)]
    if n and np.count_nonzero(differences == np.arange(len(differences))) > limit:
        return None  # the differences 0 to m - 1 put m consecutive rows into m different parts
    masks, parts = _shifted_masks(differences), np.empty(n, dtype=np.int32)
    unassigned = np.full(-(-n // 64), ~np.uint64(0))
    unassigned[-1:] >>= np.uint64(-n % 64)  # clear the bits beyond row n - 1
    tile = int(np.clip(len(unassigned) // 16, 1, _MAX_TILE))
    # No row has more earlier rows to avoid than there are positive differences, so there are at
    # most len(differences) parts. Each bitset is padded for the largest difference.
    words = len(unassigned) + differences[-1] // 64 + 1
    forbidden = np.empty((min(_LANES, len(differences)), words), np.uint64)
    # Of one pass: the rows that its parts take, times the words that each row forbids, and
    # clearing.
    work = n * min(1, 2 * _LANES / len(differences)) * int(masks.starts[1]) + forbidden.size
    for first in range(0, limit, len(forbidden)):
        execution.checkpoint()
        forbidden.fill(0)
        arguments = masks, unassigned, forbidden[: limit - first], parts, first, tile
        threads.launch(kernel.fill_parts_parallel, kernel.fill_parts, work, *arguments)
        if not unassigned.any():
            break
    return None if unassigned.any() else parts


def _shifted_masks(differences: np.ndarray) -> kernel.ShiftedMasks:
    """The bitset of the sorted `differences`, shifted by each of 0 to 63 bits."""
    words = 1 + np.count_nonzero(np.diff(differences >> 6))
    capacity = 64 * 2 * words  # a shift spreads a word over at most two
    masks = kernel.ShiftedMasks(*(np.zeros(size, np.uint64) for size in (65, capacity, capacity)))
    kernel.build_masks(differences, masks)
    return masks
