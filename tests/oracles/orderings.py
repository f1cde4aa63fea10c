"""Naive twins of the ordering kernels: graph elimination on Python sets, and dense scaling."""

import numpy as np


def neighbours(graph):
    """The adjacency sets of a symmetric CSR pattern, without the diagonal."""
    rows = np.split(graph.indices, graph.indptr[1:-1])
    return [set(row.tolist()) - {i} for i, row in enumerate(rows)]


def eliminate(adjacent, vertex):
    """Remove a vertex, join its neighbours into a clique, and return them."""
    clique, adjacent[vertex] = adjacent[vertex], set()
    for other in clique:
        adjacent[other] = (adjacent[other] | clique) - {other, vertex}
    return clique


def front_rows(graph, order, starts):
    """The later rows of each front, as positions in `order`, if each group is one dense block."""
    adjacent, fronts = neighbours(graph[order][:, order]), []
    for start, stop in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
        group = set(range(start, stop))
        clique = set().union(*(adjacent[i] for i in group)) - group
        for other in clique:
            adjacent[other] = (adjacent[other] | clique) - group - {other}
        fronts.append(sorted(clique))
    return fronts


def fill(graph, order):
    """The number of entries below the diagonal of the Cholesky factor."""
    adjacent = neighbours(graph)
    return sum(len(eliminate(adjacent, vertex)) for vertex in order.tolist())


def minimum_degree_order(graph):
    """The order by exact minimum degree, with ties going to the first vertex."""
    adjacent, remaining, order = neighbours(graph), list(range(graph.shape[0])), []
    while remaining:
        order.append(min(remaining, key=lambda vertex: len(adjacent[vertex])))
        remaining.remove(order[-1])
        eliminate(adjacent, order[-1])
    return np.array(order)


def dissected(coordinates, vertices, leaf):
    """The parts and separators of nested dissection, in order, as pairs of a kind and a list."""
    cuts = []
    for levels in coordinates[vertices].T if len(vertices) > leaf else []:
        for level in range(levels.min() + 1, levels.max()):
            low, high = vertices[levels < level], vertices[levels > level]
            separator = vertices[levels == level]
            cuts.append(((len(separator) + 0.01) / (len(low) * len(high)), low, high, separator))
    if not cuts:
        return [("part", vertices.tolist())]
    _, low, high, separator = min(cuts, key=lambda cut: cut[0])
    last = [("separator", separator.tolist())] if len(separator) else []
    return dissected(coordinates, low, leaf) + dissected(coordinates, high, leaf) + last


def ruiz_scales(dense):
    """Ruiz's row and column scales, with each step rounded to a power of two."""
    sizes = np.maximum(np.abs(dense.real), np.abs(dense.imag))
    left, right = np.ones(len(dense)), np.ones(len(dense))
    for _ in range(30):
        scaled = left[:, None] * sizes * right
        for scales, largest in (left, scaled.max(axis=1)), (right, scaled.max(axis=0)):
            scales[largest > 0] /= 2.0 ** np.floor((np.log2(largest[largest > 0]) + 1) / 2)
    return left, right
