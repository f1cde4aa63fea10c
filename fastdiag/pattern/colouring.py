"""Greedy distance-k colouring of the graph of A, the classical partition for probing.

Rows of one colour, or part, are more than k edges apart, so a polynomial of degree k in A does not
couple them. One product with the part's indicator vector then gives all their diagonal entries.

It serves irregular patterns. On those, Algorithm 1 of the paper (Hamadi, Mahdavi-Amiri and
Schweitzer, 2024) gives too many parts, since it sees only the offsets of the nonzero diagonals.
"""

import numpy as np
import scipy.sparse as sp

from fastdiag.runtime import execution
from fastdiag_kernels.graph import colouring as kernel

_EDGES_PER_CHUNK = 2**24  # a fraction of a second, so that Ctrl-C is heard


def by_distance(
    indptr: np.ndarray, indices: np.ndarray, k: int, max_parts: int | None = None
) -> np.ndarray | None:
    """The part of each row, such that rows of a part are more than `k` edges apart.

    The graph is symmetric and in CSR. It is coloured greedily in the natural order, and also in
    reverse Cuthill-McKee order if that narrows the band. The colouring with fewer parts is
    returned, or None if each needs more than `max_parts`.
    """
    n = len(indptr) - 1
    limit = n if max_parts is None else min(max_parts, n)
    if k > 1 and np.diff(indptr).max(initial=0) > limit:
        return None  # the neighbours of one row are within two edges, so all need different parts
    reordered = _greedy_in_rcm_order(indptr, indices, k, limit) if indptr[-1] else None
    # Parts count from 0, so this limit accepts the natural order only if it has fewer parts.
    natural = _greedy(indptr, indices, k, limit if reordered is None else int(reordered.max()))
    return reordered if natural is None else natural


def _greedy_in_rcm_order(
    indptr: np.ndarray, indices: np.ndarray, k: int, limit: int
) -> np.ndarray | None:
    """`_greedy` in reverse Cuthill-McKee order. None also if that does not narrow the band."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import

    n, ones = len(indptr) - 1, np.ones(indptr[-1], dtype=bool)
    graph = sp.csr_array((ones, indices[: len(ones)], indptr), shape=(n, n), copy=True)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    permuted = graph[order][:, order]
    if _mean_bandwidth(permuted) >= _mean_bandwidth(graph):
        return None
    parts = _greedy(permuted.indptr, permuted.indices, k, limit)
    if parts is not None:
        parts[order] = parts.copy()
    return parts


def _mean_bandwidth(graph: sp.csr_array) -> float:
    """The mean of |j - i| over the entries (i, j)."""
    return float(np.abs(graph.indices - graph.tocoo(copy=False).row).mean())


def _greedy(indptr: np.ndarray, indices: np.ndarray, k: int, limit: int) -> np.ndarray | None:
    """The first-fit distance-k colouring in the order of the rows, or None beyond `limit` parts."""
    n, search = len(indptr) - 1, _search(indptr, indices)
    parts, taken = np.full(n, n, dtype=np.int32), np.zeros(n + 1, dtype=np.int32)
    row = 0
    while 0 <= row < n:
        execution.checkpoint()
        row = kernel.colour(search, min(k, n), parts, taken, row, limit, _EDGES_PER_CHUNK)
    return None if row < 0 else parts


def within(indptr: np.ndarray, indices: np.ndarray, rows: np.ndarray, radius: int) -> np.ndarray:
    """The sorted rows at a distance of at most `radius` edges from any of `rows`."""
    search = _search(indptr, indices)
    sources = np.unique(np.asarray(rows, dtype=np.int64))
    search.queue[: len(sources)] = sources
    search.seen[sources] = 1
    size = kernel.extend_to_ball(search, len(sources), min(radius, len(search.seen)))
    if 16 * size > len(search.seen):  # a scan of all rows then costs less than a sort (tuned)
        return np.flatnonzero(search.seen)
    return np.sort(search.queue[:size]).astype(np.int64)


def _search(indptr: np.ndarray, indices: np.ndarray) -> kernel.Search:
    """The graph with a fresh workspace for breadth-first searches.

    Its arrays are read-only and of the narrowest type, so one compiled kernel serves all callers.
    """
    index = np.int32 if indptr[-1] < 2**31 else np.int64
    indptr, indices = (np.ascontiguousarray(array, index).view() for array in (indptr, indices))
    indptr.flags.writeable = indices.flags.writeable = False
    n = len(indptr) - 1
    return kernel.Search(indptr, indices, np.empty(n + 1, np.int32), np.zeros(n, np.int32))
