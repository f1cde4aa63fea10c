"""The weighted graphs on which nested dissection and minimum degree work.

Rows with equal patterns, such as the unknowns at one node of a mesh, are *indistinguishable*: an
optimal order eliminates them together. So they are merged into one vertex, whose weight counts them
(Ashcraft, 1995, "Compressed graphs and the minimum degree algorithm").

A *piece* is a part of that graph. Its *halo* is the vertices of earlier separators that it touches.
They are eliminated later, but they count in the degrees within the piece (Pellegrini, Roman and
Amestoy, 2000). Each piece has its own arrays and numbering, so a small one fits the cache.
"""

from typing import NamedTuple

import numpy as np

from fastdiag_kernels.support.compiler import inline, serial
from fastdiag_kernels.support.pointers import fetch_row, pointer

_JOINED = 2  # tuned: the neighbours that join a vertex in coarsening; more give worse separators


class Piece(NamedTuple):
    """A graph whose own vertices are numbered first, and its halo after them.

    Attributes
    ----------
    indptr, indices
        The neighbours of each own vertex in CSR form, unsorted and without the vertex itself.
        `indptr` is int64, and all other arrays are int32.
    weights
        The number of rows in each vertex, with the halo.
    vertices
        The number of each own vertex in the whole compressed graph.
    """

    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray
    vertices: np.ndarray


@inline
def _hash(index: int) -> np.uint64:
    """64 well mixed bits, by two rounds of multiplying with an odd number and folding."""
    bits = np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(0xD1342543DE82EF95)
    return bits ^ (bits >> np.uint64(32))


@serial
def find_leaders(indptr: np.ndarray, indices: np.ndarray, leaders: np.ndarray) -> None:
    """Set ``leaders[i]`` to the first row that is indistinguishable from row i.

    The pattern is symmetric and sorted, and its diagonal counts as full. Such rows are adjacent,
    so each row looks among its earlier neighbours for an equal sum of hashed indices. Two unequal
    rows have that with probability 2^-64. Costs two visits per entry.
    """
    sums = np.empty(len(leaders), np.uint64)
    columns, sum_of = pointer(indices, 0), pointer(sums, 0)
    for i in range(len(leaders)):
        total = _hash(i)
        for p in range(indptr[i], indptr[i + 1]):
            total += _hash(columns[p]) if columns[p] != i else np.uint64(0)
        sums[i], leaders[i] = total, i
        for p in range(indptr[i], indptr[i + 1]):
            if columns[p] >= i:
                break
            if sum_of[columns[p]] == total:
                leaders[i] = columns[p]
                break


@serial
def compress(
    indptr: np.ndarray, indices: np.ndarray, weights: np.ndarray, numbers: np.ndarray
) -> Piece:
    """The subgraph on the rows of positive weight, numbered by breadth-first search for locality.

    `numbers` starts as -1, and gets the vertex of each such row. Costs one visit per entry of them.
    """
    size = edges = 0
    for i in range(len(weights)):
        if weights[i]:
            size, edges = size + 1, edges + indptr[i + 1] - indptr[i]
    ends, neighbours = np.zeros(size + 1, np.int64), np.empty(edges, np.int32)
    queue, own_weights = np.empty(size, np.int32), np.empty(size, np.int32)
    columns, number_of, weight_of = pointer(indices, 0), pointer(numbers, 0), pointer(weights, 0)
    found, tail, used, root = pointer(neighbours, 0), 0, 0, 0
    for head in range(size):
        while head == tail:  # a new component starts
            if weights[root] and numbers[root] < 0:
                numbers[root], queue[tail], tail = tail, root, tail + 1
            root += 1
        fetch_row(indptr, indices, queue, head, tail)
        i = queue[head]
        for p in range(indptr[i], indptr[i + 1]):
            j = columns[p]
            if weight_of[j] and j != i:
                if number_of[j] < 0:
                    number_of[j], queue[tail], tail = tail, j, tail + 1
                found[used], used = number_of[j], used + 1
        ends[head + 1], own_weights[head] = used, weights[i]
    return Piece(ends, neighbours[:used], own_weights, np.arange(size, dtype=np.int32))


@serial
def part(piece: Piece, sides: np.ndarray, side: int) -> Piece:
    """The piece of the own vertices with ``sides[v] == side``, whose other neighbours are its halo.

    The vertices keep their relative order. Costs one visit per edge of them.
    """
    indptr, indices, weights, vertices = piece
    numbers, own = np.full(len(weights), -1, np.int32), np.empty(len(vertices), np.int32)
    new_weights = np.empty(len(weights), np.int32)
    size = edges = 0
    for v in range(len(vertices)):
        if sides[v] == side:
            numbers[v], own[size], new_weights[size] = size, v, weights[v]
            size, edges = size + 1, edges + indptr[v + 1] - indptr[v]
    ends, neighbours = np.zeros(size + 1, np.int64), np.empty(edges, np.int32)
    columns, number_of, found = pointer(indices, 0), pointer(numbers, 0), pointer(neighbours, 0)
    used, count = 0, size
    for k in range(size):
        v = own[k]
        for p in range(indptr[v], indptr[v + 1]):
            u = columns[p]
            if number_of[u] < 0:
                number_of[u], new_weights[count], count = count, weights[u], count + 1
            found[used], used = number_of[u], used + 1
        ends[k + 1], own[k] = used, vertices[v]
    return Piece(ends, neighbours, new_weights[:count], own[:size])


@serial
def coarsen(piece: Piece) -> tuple[Piece, np.ndarray]:
    """The graph of aggregates of the own vertices, with no halo, and the aggregate of each.

    An aggregate is a vertex with a few of its free neighbours. A vertex with none joins the
    aggregate of a neighbour. `following` links the members. Costs about one visit per edge.
    """
    indptr, indices, weights, vertices = piece
    size, columns = len(vertices), pointer(indices, 0)
    owners, following = np.full(len(weights), -1, np.int32), np.empty(size, np.int32)
    roots, owner, count = np.empty(size, np.int32), pointer(owners, 0), 0
    owners[size:] = size  # the halo counts as one more aggregate, which is never listed
    for v in range(size):
        if owner[v] >= 0:
            continue
        members, neighbour, following[v] = 0, size, -1
        for p in range(indptr[v], indptr[v + 1]):
            u = columns[p]
            if owner[u] >= 0:
                neighbour = min(neighbour, owner[u])
            elif members < _JOINED:
                owner[u], following[u], following[v], members = count, following[v], u, members + 1
        if members or neighbour == size:
            owner[v], roots[count], count = count, v, count + 1
        else:
            root = roots[neighbour]
            owner[v], following[v], following[root] = neighbour, following[root], v
    ends, neighbours = np.zeros(count + 1, np.int64), np.empty(len(indices) + 1, np.int32)
    sums, marks = np.zeros(count, np.int32), np.full(size + 1, -1, np.int32)
    found, mark, used = pointer(neighbours, 0), pointer(marks, 0), 0
    for a in range(count):
        v, mark[a], mark[size] = roots[a], a, a
        while v >= 0:
            for p in range(indptr[v], indptr[v + 1]):  # free of branches on purpose
                b = owner[columns[p]]
                found[used], used, mark[b] = b, used + (mark[b] != a), a
            sums[a], v = sums[a] + weights[v], following[v]
        ends[a + 1] = used
    return Piece(ends, neighbours[:used], sums, roots[:count]), owners[:size]


@serial
def sort_rows(
    leaders: np.ndarray, numbers: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sort the rows i by ``positions[numbers[leaders[i]]]``, which is below ``len(positions)``.

    Returns them, and where each run of equal positions starts. It is a stable counting sort.
    """
    n, count = len(leaders), 0
    rows, keys = np.empty(n, np.int32), np.empty(n, np.uint32)
    cursors, starts = np.zeros(len(positions), np.int32), np.zeros(len(positions) + 1, np.int64)
    for i in range(n):
        keys[i] = positions[numbers[leaders[i]]]
        cursors[keys[i]] += 1
    for key in range(len(positions)):
        if cursors[key]:
            starts[count + 1], cursors[key] = starts[count] + cursors[key], starts[count]
            count += 1
    for i in range(n):
        rows[cursors[keys[i]]] = i
        cursors[keys[i]] += 1
    return rows, starts[: count + 1]
