"""Nested dissection (George, 1973) along integer coordinates that no edge changes by more than 1.

Each level set of such a coordinate is a vertex separator, so the dissection need not look at any
edge. `lattice` gives coordinates for a grid, and `landmarks` for any graph, from the level
structures of breadth-first searches. Graphs are symmetric patterns in CSR form.
"""

import numpy as np

from fastdiag_kernels.support.compiler import helper, serial, wide
from fastdiag_kernels.support.pointers import fetch_row, pointer

LANDMARKS = 4  # tuned: the vertices of each component from which distances are measured
AXES = LANDMARKS * (LANDMARKS + 1) // 2  # a coordinate for each landmark, and for each pair
PART, SEPARATOR = 1, 2  # what starts at a position of the order


@serial
def lattice(
    sides: np.ndarray, normals: np.ndarray, thickness: np.ndarray, coordinates: np.ndarray
) -> None:
    """Write ``coordinates[i, a] = (normals[a] @ x + c) // thickness[a]`` for each grid point i.

    Here x is the position of i in a grid with these `sides`, of which the first runs fastest. The
    constant c adds the side of each axis on which the normal is -1, so that no coordinate is
    negative. `coordinates` is C-contiguous, with a row for each point. Costs one write per entry.
    """
    along = np.empty(sides[0] + 1, np.int64)
    for axis in range(len(normals)):
        levels = np.arange(np.abs(normals[axis] * sides).sum() + 1) // thickness[axis]
        for x in range(sides[0]):
            along[x] = x * normals[axis, 0]
        for line in range(len(coordinates) // sides[0]):
            rest, level = line, max(-normals[axis, 0], 0) * sides[0]
            for d in range(1, len(sides)):
                level += normals[axis, d] * (rest % sides[d]) + max(-normals[axis, d], 0) * sides[d]
                rest //= sides[d]
            # The writes stay in column `axis` of this line's sides[0] rows.
            target = pointer(coordinates, line * sides[0] * len(normals) + axis)
            source = pointer(levels, 0)
            for x in range(sides[0]):
                target[x * len(normals)] = source[level + along[x]]


@helper
def _search(
    indptr: np.ndarray, indices: np.ndarray, root: int, distance: np.ndarray, queue: np.ndarray
) -> int:
    """Breadth-first search from `root`, which sets the `distance` of vertices where it is -1.

    Returns how many vertices `queue` then lists. Each enters once, so the queue needs only the
    length of the component.
    """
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
    ends: np.ndarray,
    coordinates: np.ndarray,
) -> int:
    """Coordinates from the distances d_k to far-apart vertices, the landmarks, of each component.

    The first landmark is the last vertex that a search reaches, and each next one is farthest from
    those before it. The coordinates are each d_k, and (d_k - d_l) // 2 plus a constant for each
    pair. An edge changes none by more than 1, and none is negative.

    `distances` has LANDMARKS + 1 rows of -1, with 0 in the columns of vertices to leave out.
    `order` gets the components one after another, `ends` where each stops, and row p of
    `coordinates` the AXES coordinates of ``order[p]``. Returns the number of components, or -1 if
    the largest is a small world, whose levels are too wide as separators. Costs five visits per
    entry.
    """
    n, count, done = len(order), 0, 0
    queue = np.empty(n, np.int32)
    for first in range(n):
        if distances[0, first] != -1:
            continue
        size = _search(indptr, indices, first, distances[0], order[done:])
        members = order[done : done + size]
        root = wide(members[-1])
        # Tuned: a mesh in up to three dimensions is deeper than this.
        if size > max(n // 2, 1000) and distances[0, root] ** 4 < size / 8:
            return -1
        for k in range(1, LANDMARKS + 1):
            _search(indptr, indices, root, distances[k], queue)
            farthest = -1
            for i in members:  # row 0 now keeps the distance to the nearest landmark
                distances[0, i] = min(distances[0, i] if k > 1 else n, distances[k, i])
                if distances[0, i] > farthest:
                    root, farthest = wide(i), distances[0, i]
        depth = distances[1:, members[-1]].max()  # |d_k - d_l| <= 2 depth
        for p in range(size):
            axis = 0
            for k in range(1, LANDMARKS + 1):
                here = distances[k, members[p]]
                coordinates[done + p, axis] = here
                for other in range(1, k):
                    difference = here - distances[other, members[p]]
                    coordinates[done + p, axis + other] = difference // 2 + depth
                axis += k
        done += size
        ends[count], count = done, count + 1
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
    """Dissect ranges of `order` in place, until each part has at most `leaf` vertices or no cut.

    `pieces` has the start and the stop of each range, in rising order. `coordinates` is
    C-contiguous, with a row for each vertex and entries in [0, top). The separator is the level
    set, of any coordinate, with the least ratio of its size to the product of the sizes of the two
    parts. It moves behind them. `opens` gets PART or SEPARATOR where one starts. Each level of the
    recursion reads all coordinates once.
    """
    axes, points = coordinates.shape[1], pointer(coordinates, 0)
    tally = np.zeros((axes, top), np.int32)  # vertices by axis and level; 0 again after each cut
    scratch = np.empty(pieces[-1, 1] - pieces[0, 0], np.int32)  # as long as any piece
    todo = list(zip(pieces[:, 0], pieces[:, 1]))  # noqa: B905  (numba has no `strict`)
    while todo:
        counts, rows, moved = pointer(tally, 0), pointer(order, 0), pointer(scratch, 0)
        start, stop = todo.pop()
        opens[start], size = PART, stop - start
        if size <= leaf:
            continue
        for p in range(start, stop):
            point = pointer(points, rows[p] * axes)
            for axis in range(axes):
                counts[axis * top + point[axis]] += 1
        best, chosen, cut, width, before = np.inf, -1, 0, 0, 0
        for axis in range(axes):
            histogram = pointer(counts, axis * top)
            low = wide(points[rows[start] * axes + axis])
            high, seen = low, wide(histogram[low])
            while seen < size:  # widen the range from one point until it holds them all
                if low > 0:
                    low, seen = low - 1, seen + histogram[low - 1]
                if high < top - 1:
                    high, seen = high + 1, seen + histogram[high + 1]
            seen = 0
            for level in range(low, high + 1):
                here, histogram[level] = wide(histogram[level]), 0
                parts = float(seen) * (size - seen - here)
                if here + 0.01 < best * parts:  # the 0.01 ranks empty separators by their balance
                    best, chosen = (here + 0.01) / parts, axis
                    cut, width, before = level, here, seen
                seen += here
        if chosen < 0:
            continue
        # The lower part is packed in place, where left <= p. The upper part and then the separator
        # go to `scratch`. The counts above give their sizes, so neither overruns.
        left, right, middle = start, 0, size - width - before
        for p in range(start, stop):
            row = rows[p]
            level = points[row * axes + chosen]
            if level == cut:
                moved[middle], middle = row, middle + 1
            else:  # free of branches on purpose, since the side is unpredictable
                target = pointer(rows, left) if level < cut else pointer(moved, right)
                target[0], left, right = row, left + (level < cut), right + (level > cut)
        for p in range(middle):
            rows[left + p] = scratch[p]
        if width:
            opens[stop - width] = SEPARATOR
        todo.append((start, left))
        todo.append((left, stop - width))


@serial
def cut_matching(
    indptr: np.ndarray, indices: np.ndarray, seeds: np.ndarray, sides: np.ndarray
) -> int:
    """The size of a greedy matching between two halves of a graph. Costs two visits per entry.

    A separator of the halves has at least so many vertices. The halves grow by one breadth-first
    search, from `seeds` that alternate between side 1 and side 2. A vertex whose entry of `sides`
    is -1 is left out, and all others must be 0. The array is overwritten.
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
