"""Naive twins of the kernels on diagonals: Python sets and dense arrays."""

import numpy as np

from oracles import sets


def reach_with_depths(offsets, n, k):
    """U_k, sorted, and for each element the least l for which S_l holds it."""
    powers = sets.powers(offsets, n, k)
    reach = sorted(set().union(*powers))
    depths = [min(level for level, power in enumerate(powers) if x in power) for x in reach]
    return np.array(reach, np.int64), np.array(depths, np.int64)


def sumset(members, offsets, steps, low, high):
    """Add the offsets `steps` times, and drop the sums outside [low, high] after each."""
    for _ in range(steps):
        members = {x + r for x in members for r in offsets if low <= x + r <= high}
    return sorted(members)


def first_fit_colouring(graph, k):
    """Each row in turn takes the lowest colour that no earlier row within k edges has."""
    colours = []
    for row in range(graph.shape[0]):
        taken = {colours[j] for j in sets.ball(graph, [row], k) if j < row}
        colours.append(min(set(range(row + 1)) - taken))
    return colours


def first_break(A):
    """The first entry, row by row, that differs from its upper left neighbour."""
    breaks = np.argwhere(A[1:, 1:] != A[:-1, :-1]) + 1
    return tuple(breaks[0]) if len(breaks) else (-1, -1)


def run_of_each_block(n, offsets, pointers, starts):
    """An n by n array with the run that holds each block, or -1."""
    runs = np.full((n, n), -1)
    for d, offset in enumerate(offsets):
        for run in range(pointers[d], pointers[d + 1]):
            for i in range(starts[run], n - max(offset, 0)):
                runs[i, i + offset] = run
    return runs


def array_of_runs(n, offsets, pointers, starts, values):
    """The dense matrix."""
    b = values.shape[1]
    blocks = np.concatenate([values, np.zeros((1, b, b))])
    runs = run_of_each_block(n, offsets, pointers, starts)
    return blocks[runs].transpose(0, 2, 1, 3).reshape(n * b, n * b)


def off_diagonal_sums(A):
    """The sum of the magnitudes off the diagonal, for each row."""
    return np.abs(A - np.diag(A.diagonal())).sum(axis=1)


def least_potentials(excess):
    """The least p >= 0 with p[i] >= excess[i, j] + p[j], or None. Absent entries are -inf.

    p[i] is the weight of the heaviest path from i, by Floyd and Warshall's algorithm.
    """
    paths = excess.copy()
    np.fill_diagonal(paths, 0)
    for via in range(len(paths)):
        paths = np.maximum(paths, paths[:, [via]] + paths[[via]])
    return None if paths.diagonal().any() else paths.max(axis=1)


def faber_series(B, q, coefficients):
    """The sum of coefficients[k] F_k(B), from F_k(w + q / w) = w^k + (q / w)^k for k > 0."""
    eigenvalues, vectors = np.linalg.eig(B.astype(complex))
    root = np.sqrt(eigenvalues**2 - 4 * q)
    w, partner = (eigenvalues + root) / 2, (eigenvalues - root) / 2
    terms = [c * (w**k + partner**k if k else w**0) for k, c in enumerate(coefficients)]
    return (vectors * sum(terms)) @ np.linalg.inv(vectors)
