"""Greedy distance-k colouring of a graph."""

from typing import NamedTuple

import numpy as np

from fastdiag_kernels.support.compiler import inline, serial

_ONE = np.uint64(1)


class Search(NamedTuple):
    """A graph in CSR form, and room for breadth-first searches: `queue` has n + 1 places."""

    indptr: np.ndarray
    indices: np.ndarray
    queue: np.ndarray
    seen: np.ndarray


@inline
def _spread(search: Search, size: int, radius: int, tag: int) -> tuple[int, int]:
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
                other = np.uint64(indices[edge])
                queue[np.uint64(size)] = other  # kept only if it is new; a branch would mispredict
                size += seen[other] != tag
                seen[other] = tag
    return size, edges


@serial
def spread(search: Search, size: int, radius: int) -> int:
    """Extend the `size` rows of the queue, seen as 1, by those within `radius`. Count them all."""
    return _spread(search, size, radius, 1)[0]


@serial
def colour(
    search: Search, k: int, parts: np.ndarray, taken: np.ndarray, row: int, most: int, budget: int
) -> int:
    """Give each row from `row` on the first part that no earlier row within `k` edges has.

    Returns the next row after about `budget` edges, or -1 if `most` parts are too few. `seen` and
    `taken` start as zeros, and hold 1 + the row that last met a row or a part. `parts` starts
    as n, the spare last place of `taken`.
    """
    while row < len(parts) and budget > 0:
        search.queue[0], search.seen[row] = row, row + 1
        size, edges = _spread(search, 1, k, row + 1)
        for at in range(size):
            taken[np.uint64(parts[np.uint64(search.queue[at])])] = row + 1
        part = 0
        while taken[part] == row + 1:
            part += 1
        if part >= most:
            return -1
        parts[row] = part
        row, budget = row + 1, budget - edges - size
    return row
