"""Greedy distance-k colouring of a graph, with one breadth-first search from each vertex.

The vertices are the rows of a matrix, and the rows of one colour are called a *part*. No two rows
of a part are within k edges of each other.
"""

from typing import NamedTuple

import numpy as np

from fastdiag_kernels.support.compiler import inline, serial

_ONE = np.uint64(1)


class Search(NamedTuple):
    """A graph of n rows in CSR form, and the int32 workspace of its breadth-first searches.

    Attributes
    ----------
    queue
        The rows found, in order of distance. It has n + 1 elements, since a search writes each
        neighbour behind the last row before it knows whether that neighbour is new.
    seen
        For each row, the tag of the last search that found it. A new tag spares clearing it.
    """

    indptr: np.ndarray
    indices: np.ndarray
    queue: np.ndarray
    seen: np.ndarray


@inline
def _breadth_first(search: Search, size: int, radius: int, tag: int) -> tuple[int, int]:
    """Append to the queue all rows within `radius` edges of its first `size` rows.

    Those must have ``seen == tag`` already. Returns the new length of the queue, and the number of
    edges visited.
    """
    indptr, indices, queue, seen = search
    done = edges = 0
    for _ in range(radius):
        if done == size:
            break
        start, done = done, size
        for at in range(start, done):
            row = np.uint64(queue[np.uint64(at)])
            edges += indptr[row + _ONE] - indptr[row]
            for edge in range(np.uint64(indptr[row]), np.uint64(indptr[row + _ONE])):
                neighbour = np.uint64(indices[edge])
                # Branch-free, as a branch would mispredict: the row is kept only if it is new.
                queue[np.uint64(size)] = neighbour
                size += seen[neighbour] != tag
                seen[neighbour] = tag
    return size, edges


@serial
def extend_to_ball(search: Search, size: int, radius: int) -> int:
    """Append to the queue all rows within `radius` edges of its first `size` rows.

    `seen` must be 1 for those rows and 0 for all others. Returns the new length of the queue. Costs
    one step for each edge visited.
    """
    return _breadth_first(search, size, radius, 1)[0]


@serial
def colour(
    search: Search,
    k: int,
    parts: np.ndarray,
    taken: np.ndarray,
    row: int,
    max_parts: int,
    budget: int,
) -> int:
    """Give each row from `row` on the lowest part that no earlier row within `k` edges has.

    Stops after about `budget` steps, one for each edge and row visited, and returns the row at
    which to resume, which is n at the end. Returns -1 if `max_parts` parts are too few.

    `search.seen` and `taken` start as zeros, and hold 1 + the row whose search last met a row or a
    part. `parts` starts as n, which means no part; `taken` has n + 1 elements so that this is a
    valid index.
    """
    while row < len(parts) and budget > 0:
        search.queue[0], search.seen[row] = row, row + 1
        size, edges = _breadth_first(search, 1, k, row + 1)
        for at in range(size):
            taken[np.uint64(parts[np.uint64(search.queue[at])])] = row + 1
        part = 0
        while taken[part] == row + 1:
            part += 1
        if part >= max_parts:
            return -1
        parts[row] = part
        row, budget = row + 1, budget - edges - size
    return row
