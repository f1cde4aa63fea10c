"""Parts of the rows by distance in the graph, where Algorithm 1 would give too many."""

import numpy as np
import scipy.sparse as sp

from fastdiag.runtime import execution
from fastdiag_kernels.graph import colouring as kernel

_EDGES_PER_CHUNK = 2**24  # a fraction of a second, so that Ctrl-C is heard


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
