"""Breadth-first searches on a symmetric CSR pattern."""

from typing import NamedTuple

import numpy as np

from fastdiag_kernels.support.compiler import serial
from fastdiag_kernels.support.simd import item


class Graph(NamedTuple):
    """B = (A - center) * factor, where the CSR arrays of A have a symmetric pattern."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    center: complex
    factor: float


class Ball(NamedTuple):
    """The submatrix of B on the rows near a cluster, numbered from 1 in order of distance.

    Attributes
    ----------
    place
        For each row of A its number here, or 0.
    rows, main, ends
        For each number its row of A, its diagonal entry, and where its other entries end.
    shells
        ``shells[d + 1]`` is the first number that lies further away than d.
    """

    place: np.ndarray
    rows: np.ndarray
    main: np.ndarray
    ends: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    shells: np.ndarray


@serial
def collect(
    graph: Graph, cluster: np.ndarray, targets: np.ndarray, steps: int, reach: int, ball: Ball
) -> tuple[int, int]:
    """Fill `ball` with the rows on walks of `steps` from the cluster to within `reach` of it.

    `reach` grows until it takes in the `targets`. Returns it, or -1 if the ball has no room,
    and the next free number. Costs one visit per entry of those rows.
    """
    place, rows, shells = ball.place, ball.rows, ball.shells
    count, used, found, depth = 1, 0, 0, 0
    for i in cluster:
        place[i], rows[count] = count, i
        count += 1
    shells[0], ball.ends[0] = 1, 0
    while 2 * depth <= steps + reach:
        shells[depth + 1] = count
        while found < len(targets) and place[targets[found]]:
            found += 1
        if found < len(targets):
            reach = min(depth + 1, steps)
        grow = 2 * depth + 2 <= steps + reach
        for number in range(shells[depth], shells[depth + 1]):
            i = item(rows, number)
            first, last = item(graph.indptr, i), item(graph.indptr, i + 1)
            if used + last - first > len(ball.columns) or count + last - first > len(rows):
                return -1, count
            main = -graph.center
            for at in range(first, last):
                j, value = np.uint64(item(graph.indices, at)), item(graph.data, at)
                if grow and not place[j]:
                    place[j], rows[np.uint64(count)] = count, j
                    count += 1
                if j == np.uint64(i):
                    main += value
                else:
                    ball.columns[np.uint64(used)] = place[j]
                    ball.entries[np.uint64(used)] = value * graph.factor
                    used += place[j] != 0
            ball.main[np.uint64(number)], ball.ends[np.uint64(number)] = main * graph.factor, used
        depth += 1
    return reach, count


@serial
def clusters(indptr: np.ndarray, indices: np.ndarray, size: int, order: np.ndarray) -> None:
    """Order the rows so that each run of `size` lies close together, and near the run before.

    Costs one visit per entry.
    """
    n = len(order)
    waiting, taken = 1, 2
    state, seeds = np.zeros(n, np.uint8), np.empty(n, order.dtype)
    head = tail = count = fresh = 0
    while count < n:
        while head < tail and state[seeds[head]] == taken:
            head += 1
        while state[fresh] == taken:
            fresh += 1
        order[count] = seeds[head] if head < tail else fresh
        state[order[count]] = taken
        scan, count, full = count, count + 1, (count // size + 1) * size
        while scan < count:
            i = item(order, scan)
            scan += 1
            for at in range(item(indptr, i), item(indptr, i + 1)):
                j = np.uint64(item(indices, at))
                if state[j] != taken and count < full:
                    state[j], order[np.uint64(count)] = taken, j
                    count += 1
                elif not state[j]:
                    state[j], seeds[np.uint64(tail)] = waiting, j
                    tail += 1


@serial
def growth(
    indptr: np.ndarray,
    indices: np.ndarray,
    seed: int,
    seen: np.ndarray,
    queue: np.ndarray,
    sizes: np.ndarray,
) -> int:
    """Set ``sizes[d]`` to the rows within distance d of `seed` and to their entries.

    Stops before it has visited ``len(queue)`` entries, and returns how many distances it has set.
    `seen` is false before and after.
    """
    queue[0], seen[seed] = seed, True
    first, count, entries, depth = 0, 1, 0, 0
    while depth < len(sizes):
        last = count
        for at in range(first, last):
            entries += indptr[queue[at] + 1] - indptr[queue[at]]
        sizes[depth, 0], sizes[depth, 1] = count, entries
        depth += 1
        if entries >= len(queue):
            break
        for at in range(first, last):
            for edge in range(indptr[queue[at]], indptr[queue[at] + 1]):
                j = np.uint64(item(indices, edge))
                if not seen[j]:
                    seen[j], queue[np.uint64(count)] = True, j
                    count += 1
        first = last
    for at in range(count):
        seen[queue[at]] = False
    return depth


@serial
def renumber(
    old: tuple[np.ndarray, np.ndarray, np.ndarray],
    order: np.ndarray,
    numbers: np.ndarray,
    new: tuple[np.ndarray, np.ndarray, np.ndarray],
    start: int,
    stop: int,
) -> None:
    """Fill these rows of the CSR arrays `new` with A[order][:, order], in unsorted columns.

    `numbers` is the inverse of `order`, and the new indptr is ready. Costs one visit per entry.
    """
    for i in range(start, stop):
        first = item(old[0], item(order, i)) - item(new[0], i)
        for at in range(item(new[0], i), item(new[0], i + 1)):
            new[1][np.uint64(at)] = item(numbers, item(old[1], first + at))
            new[2][np.uint64(at)] = item(old[2], first + at)
