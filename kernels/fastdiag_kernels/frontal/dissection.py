"""Nested dissection along coordinates that no edge changes by more than 1.

Each level of such a coordinate is a separator, so the cuts need not look at any edge.
"""

import numpy as np

from fastdiag_kernels.support.compiler import helper, serial, wide
from fastdiag_kernels.support.pointers import fetch_row, pointer

LANDMARKS = 4
AXES = LANDMARKS * (LANDMARKS + 1) // 2


@serial
def lattice(sides: np.ndarray, cuts: np.ndarray, reach: np.ndarray, found: np.ndarray) -> None:
    """``found[i] = (cuts @ digits of i) // reach``, moved to start at 0. Side 0 runs fastest."""
    along = np.empty(sides[0] + 1, np.int64)
    for axis in range(len(cuts)):
        levels = np.arange(np.abs(cuts[axis] * sides).sum() + 1) // reach[axis]
        for x in range(sides[0]):
            along[x] = x * cuts[axis, 0]
        for line in range(len(found) // sides[0]):
            rest, level = line, max(-cuts[axis, 0], 0) * sides[0]
            for d in range(1, len(sides)):
                level += cuts[axis, d] * (rest % sides[d]) + max(-cuts[axis, d], 0) * sides[d]
                rest //= sides[d]
            target, source = pointer(found, line * sides[0] * len(cuts) + axis), pointer(levels, 0)
            for x in range(sides[0]):
                target[x * len(cuts)] = source[level + along[x]]


@helper
def _search(
    indptr: np.ndarray, indices: np.ndarray, root: int, distance: np.ndarray, queue: np.ndarray
) -> int:
    """Breadth first through the rows whose `distance` is -1. Returns how many `queue` lists."""
    levels, waiting, columns = pointer(distance, 0), pointer(queue, 0), pointer(indices, 0)
    levels[root], waiting[0], head, tail = 0, root, 0, 1
    while head < tail:
        fetch_row(indptr, indices, waiting, head, tail)
        i = np.uint64(waiting[head])
        head, depth = head + 1, distance[i] + 1
        for p in range(indptr[i], indptr[i + np.uint64(1)]):
            j = columns[p]
            if levels[j] == -1:
                levels[j], waiting[tail] = depth, j
                tail += 1
    return tail


@serial
def landmarks(
    indptr: np.ndarray,
    indices: np.ndarray,
    distances: np.ndarray,
    order: np.ndarray,
    pieces: np.ndarray,
    found: np.ndarray,
) -> int:
    """Coordinates from the distances to far-apart rows of each component, and their differences.

    `distances` has LANDMARKS + 1 rows of -1, with 0 where a row is to be left out. `order` gets
    the components one after another, `pieces` their ends, and `found` the AXES coordinates of
    each of those rows. Returns the number of components, or -1 if the largest is a small world,
    whose levels are no separators. Costs five visits per entry.
    """
    n, count, done = len(order), 0, 0
    queue = np.empty(n, np.int32)
    for first in range(n):
        if distances[0, first] != -1:
            continue
        size = _search(indptr, indices, first, distances[0], order[done:])
        members = order[done : done + size]
        root = wide(members[-1])
        if size > max(n // 2, 1000) and distances[0, root] ** 4 < size / 8:
            return -1
        for k in range(1, LANDMARKS + 1):
            _search(indptr, indices, root, distances[k], queue)
            farthest = -1
            for i in members:
                distances[0, i] = min(distances[0, i] if k > 1 else n, distances[k, i])
                if distances[0, i] > farthest:
                    root, farthest = wide(i), distances[0, i]
        depth = distances[1:, members[-1]].max()
        for p in range(size):
            axis = 0
            for k in range(1, LANDMARKS + 1):
                here = distances[k, members[p]]
                found[done + p, axis] = here
                for other in range(1, k):
                    found[done + p, axis + other] = (
                        here - distances[other, members[p]]
                    ) // 2 + depth
                axis += k
        done += size
        pieces[count], count = done, count + 1
    return count


@serial
def dissect(
    coordinates: np.ndarray,
    top: int,
    order: np.ndarray,
    opens: np.ndarray,
    pieces: np.ndarray,
    leaf: int,
) -> None:
    """Cut the `pieces`, each a start and a stop in `order`, until no part exceeds `leaf` rows.

    A separator moves behind its two parts. `opens` gets 1 where a part starts, and 2 where a
    separator does. Coordinates lie below `top`. Each level of cuts reads all of them once.
    """
    axes, points = coordinates.shape[1], pointer(coordinates, 0)
    tally, spare = np.zeros((axes, top), np.int32), np.empty(pieces[-1, 1] - pieces[0, 0], np.int32)
    todo = list(zip(pieces[:, 0], pieces[:, 1]))  # noqa: B905  (numba has no `strict`)
    while todo:
        counts, rows, moved = pointer(tally, 0), pointer(order, 0), pointer(spare, 0)
        start, stop = todo.pop()
        opens[start], size = 1, stop - start
        if size <= leaf:
            continue
        for p in range(start, stop):
            point = pointer(points, rows[p] * axes)
            for axis in range(axes):
                counts[axis * top + point[axis]] += 1
        best, chosen, cut, width, before = np.inf, -1, 0, 0, 0
        for axis in range(axes):
            own, low = pointer(counts, axis * top), wide(points[rows[start] * axes + axis])
            high, seen = low, wide(own[low])
            while seen < size:  # widen the range from one point until it holds them all
                if low > 0:
                    low, seen = low - 1, seen + own[low - 1]
                if high < top - 1:
                    high, seen = high + 1, seen + own[high + 1]
            seen = 0
            for level in range(low, high + 1):
                here, own[level] = wide(own[level]), 0
                parts = float(seen) * (size - seen - here)
                if here + 0.01 < best * parts:
                    best, chosen = (here + 0.01) / parts, axis
                    cut, width, before = level, here, seen
                seen += here
        if chosen < 0:
            continue
        left, right, middle = start, 0, size - width - before
        for p in range(start, stop):
            row = rows[p]
            level = points[row * axes + chosen]
            if level == cut:
                moved[middle], middle = row, middle + 1
            else:
                target = pointer(rows, left) if level < cut else pointer(moved, right)
                target[0], left, right = row, left + (level < cut), right + (level > cut)
        for p in range(middle):
            rows[left + p] = spare[p]
        if width:
            opens[stop - width] = 2
        todo.append((start, left))
        todo.append((left, stop - width))


@serial
def cut_matching(
    indptr: np.ndarray, indices: np.ndarray, seeds: np.ndarray, sides: np.ndarray
) -> int:
    """The size of a greedy matching between two halves of a graph. Costs two visits per entry.

    The seeds take turns to start a breadth-first search for side 1 and for side 2. A row whose
    entry of `sides` is -1 is left out, and all others must be 0. The array is overwritten.
    """
    queue, end = np.empty(len(sides), np.int32), len(seeds)
    for k in range(end):
        queue[k], sides[seeds[k]] = seeds[k], 1 + k % 2
    for first in range(len(sides)):
        if first == end:
            break
        row = queue[first]
        for at in range(indptr[row], indptr[row + 1]):
            if sides[indices[at]] == 0:
                queue[end], sides[indices[at]] = indices[at], sides[row]
                end += 1
    matched = 0
    for row in range(len(sides)):
        if sides[row] == 1:
            for at in range(indptr[row], indptr[row + 1]):
                if sides[indices[at]] == 2:
                    sides[indices[at]] = -1
                    matched += 1
                    break
    return matched
