"""Breadth-first levels of a symmetric pattern, which predict the cost of a factorisation."""

import numpy as np

from fastdiag_kernels.compiler import inline, serial


@serial
def search(
    indptr: np.ndarray, indices: np.ndarray, roots: np.ndarray, order: np.ndarray, level: np.ndarray
) -> int:
    """Visit the rows whose `level` is -1, from each of the `roots` that is still among them.

    Fills `order` with the rows as visited, which is Cuthill and McKee's order, and `level` with
    numbers that rise along it. Returns how many were visited. Costs one visit per entry.
    """
    head = tail = depth = 0
    for root in roots:
        if level[root] != -1:
            continue
        level[root], order[tail] = depth, root
        tail += 1
        while head < tail:
            i = order[head]
            head += 1
            depth = level[i] + 1
            for at in range(indptr[i], indptr[i + 1]):
                j = indices[at]
                if level[j] == -1:
                    level[j], order[tail] = depth, j
                    tail += 1
    return tail


@inline
def _leader(parent: np.ndarray, i: int) -> int:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@serial
def fronts(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    level: np.ndarray,
    parent: np.ndarray,
    widths: np.ndarray,
) -> None:
    """Split each level into fronts: sets of rows that this and the deeper levels connect.

    A front is a separator, and in a tree it is one row. Only rows with a neighbour in a deeper
    level count, or with several in their own. `parent` starts as ``arange(n)``. The size of each
    front goes to `widths` at one of its rows, and 0 at the others. Costs one visit per entry.
    """
    end = len(order)
    while end:
        start, depth = end, level[order[end - 1]]
        while start and level[order[start - 1]] == depth:
            start -= 1
            i, links = order[start], 0
            for at in range(indptr[i], indptr[i + 1]):
                j = indices[at]
                if j != i and level[j] >= depth:
                    links += 1 + 2 * (level[j] > depth)
                    parent[_leader(parent, j)] = _leader(parent, i)
            widths[i] = links >= 3
        for at in range(start, end):
            i = order[at]
            leader = _leader(parent, i)
            if leader != i:
                widths[leader] += widths[i]
                widths[i] = 0
        end = start


@serial
def bandwidth(indptr: np.ndarray, indices: np.ndarray, place: np.ndarray) -> int:
    """The bandwidth once row i has moved to ``place[i]``."""
    widest = 0
    for i in range(len(place)):
        for at in range(indptr[i], indptr[i + 1]):
            widest = max(widest, place[i] - place[indices[at]])
    return widest


@serial
def fill_band(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, place: np.ndarray, band: np.ndarray
) -> None:
    """Write the lower triangle, with row i moved to ``place[i]``, as ``band[j, i - j]``."""
    for i in range(len(place)):
        for at in range(indptr[i], indptr[i + 1]):
            column = place[indices[at]]
            if column <= place[i]:
                band[column, place[i] - column] = data[at]
