"""Partitions of the rows for probing, such that p(A) couples no two rows of a part.

A partition is an int32 array with the part of each row, numbered from 0.
"""

import numpy as np
import scipy.sparse as sp

from fastdiag import execution, threads
from fastdiag_kernels import partitions as kernel

_LANES = 32  # parts filled in one pass; each has a bitset of its own
_LARGEST_TILE = 2048  # words, whose rows' labels stay in cache during a pass
_EDGES_PER_CHUNK = 2**24  # a fraction of a second, so that Ctrl-C is heard


def by_differences(
    forbidden: np.ndarray, n: int, max_parts: int | None = None
) -> np.ndarray | None:
    """The paper's Algorithm 1, always choosing the lowest row, or None beyond `max_parts`.

    No two rows of a part differ by an element of `forbidden`, in either direction.
    """
    most = n if max_parts is None else min(max_parts, n)
    differences = np.union1d(np.abs(np.asarray(forbidden, dtype=np.int64)), [0])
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


def by_distance(
    indptr: np.ndarray, indices: np.ndarray, k: int, max_parts: int | None = None
) -> np.ndarray | None:
    """Parts whose rows are more than `k` edges apart in a symmetric graph, or None.

    The rows are coloured greedily, as they come and in reverse Cuthill-McKee order if that
    narrows the band. The colouring with fewer parts wins. None says that both pass `max_parts`.
    """
    n = len(indptr) - 1
    most = n if max_parts is None else min(max_parts, n)
    if k > 1 and np.diff(indptr).max(initial=0) > most:
        return None  # the neighbours of one row bar each other
    reordered = _greedy_on_narrow_band(indptr, indices, k, most) if indptr[-1] else None
    natural = _greedy(indptr, indices, k, most if reordered is None else int(reordered.max()))
    return reordered if natural is None else natural


def _greedy_on_narrow_band(
    indptr: np.ndarray, indices: np.ndarray, k: int, most: int
) -> np.ndarray | None:
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import

    n, ones = len(indptr) - 1, np.ones(indptr[-1], dtype=bool)
    graph = sp.csr_array((ones, indices[: len(ones)], indptr), shape=(n, n), copy=True)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    narrow = graph[order][:, order]
    if _mean_bandwidth(narrow) >= _mean_bandwidth(graph):
        return None
    parts = _greedy(narrow.indptr, narrow.indices, k, most)
    if parts is not None:
        parts[order] = parts.copy()
    return parts


def _mean_bandwidth(graph: sp.csr_array) -> float:
    return float(np.abs(graph.indices - graph.tocoo(copy=False).row).mean())


def _greedy(indptr: np.ndarray, indices: np.ndarray, k: int, most: int) -> np.ndarray | None:
    n, search = len(indptr) - 1, _search(indptr, indices)
    parts, taken = np.full(n, n, dtype=np.int32), np.zeros(n + 1, dtype=np.int32)
    row = 0
    while 0 <= row < n:
        execution.checkpoint()
        row = kernel.colour(search, min(k, n), parts, taken, row, most, _EDGES_PER_CHUNK)
    return None if row < 0 else parts


def within(indptr: np.ndarray, indices: np.ndarray, rows: np.ndarray, radius: int) -> np.ndarray:
    """The sorted rows that at most `radius` edges lead to from any of `rows`."""
    search = _search(indptr, indices)
    sources = np.unique(np.asarray(rows, dtype=np.int64))
    search.queue[: len(sources)] = sources
    search.seen[sources] = 1
    size = kernel.spread(search, len(sources), min(radius, len(search.seen)))
    if 16 * size > len(search.seen):
        return np.flatnonzero(search.seen)
    return np.sort(search.queue[:size]).astype(np.int64)


def _search(indptr: np.ndarray, indices: np.ndarray) -> kernel.Search:
    """Read-only and of the narrowest type, so that one compiled kernel serves all callers."""
    index = np.int32 if indptr[-1] < 2**31 else np.int64
    indptr, indices = (np.ascontiguousarray(array, index).view() for array in (indptr, indices))
    indptr.flags.writeable = indices.flags.writeable = False
    n = len(indptr) - 1
    return kernel.Search(indptr, indices, np.empty(n + 1, np.int32), np.zeros(n, np.int32))
