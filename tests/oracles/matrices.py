"""Small matrices of every kind, made without the package."""

import networkx as nx
import numpy as np
import scipy.sparse as sp
from hypothesis import strategies as st


def banded(n, offsets, seed=0, hermitian=False, complex_values=False, constant=False):
    rng, array = np.random.default_rng(seed), np.zeros((n, n), complex if complex_values else float)
    for offset in offsets:
        size = 1 if constant else n - abs(offset)
        values = rng.uniform(-1, 1, size) + (1j * rng.uniform(-1, 1, size) if complex_values else 0)
        array += np.diag(np.broadcast_to(values, n - abs(offset)), offset)
    return sp.csr_array((array + array.conj().T) / 2 if hermitian else array)


def grid(*sides, shift=0.0, disorder=0.0):
    """Hopping -1 between neighbours on an open lattice."""
    paths = [sp.diags_array([-1.0, -1.0], offsets=[-1, 1], shape=(side, side)) for side in sides]
    matrix = paths[0]
    for path in paths[1:]:
        matrix = sp.kronsum(matrix, path)
    potential = shift + np.random.default_rng(0).uniform(-disorder, disorder, matrix.shape[0])
    return sp.csr_array(matrix + sp.diags_array(potential))


def grid_eigenvalues(*sides, shift=0.0):
    total = np.zeros(1) + shift
    for side in sides:
        total = np.add.outer(total, 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))).ravel()
    return total


def random_graph(n, degree, seed=0):
    ends = np.random.default_rng(seed).integers(0, n, (2, int(n * degree / 2)))
    edges = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(n, n))
    return sp.csr_array((edges + edges.T).astype(bool).astype(float))


def laplacian(graph, seed=None):
    """Of a networkx graph, with random weights if there is a seed."""
    W = sp.triu(nx.to_scipy_sparse_array(graph, dtype=float)).tocsr()
    if seed is not None:
        W.data = np.random.default_rng(seed).lognormal(size=W.nnz)
    W = W + W.T
    return sp.csr_array(sp.diags_array(np.ravel(W.sum(axis=1))) - W)


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return sp.csr_array(A)[order][:, order]


def _generator(n):
    rates = abs(banded(n, [-1, 1, 3]))
    return sp.csr_array(rates - sp.diags_array(np.asarray(rates.sum(axis=1)).ravel()))


def _with_dense_row(n, symmetric):
    array = grid(n).toarray()
    array[n // 3] += 0.1
    return sp.csr_array((array + array.T) / 2 if symmetric else array)


def _with_empty_rows(n):
    keep = sp.diags_array((np.arange(n) % 4 > 0).astype(float))
    return sp.csr_array(keep @ grid(n // 6, 6, disorder=1) @ keep)


KINDS = {
    "lattice": grid(9, 8, disorder=1),
    "bipartite": grid(7, 6),
    "hermitian": banded(50, [0, 1, 7], hermitian=True, complex_values=True),
    "unsymmetric": banded(50, [-3, 0, 1, 9]),
    "complex": banded(41, [-1, 0, 4], complex_values=True),
    "nilpotent": banded(40, [1, 2]),
    "defective": sp.csr_array(np.eye(30) + np.eye(30, k=1)),
    "generator": _generator(45),
    "toeplitz": banded(70, [0, 1, 3], hermitian=True, constant=True),
    "ring": sp.csr_array(np.roll(np.eye(40), 1, 0) + np.roll(np.eye(40), -1, 0)),
    "graph": random_graph(60, 3),
    "disconnected": sp.csr_array(sp.block_diag([grid(5, 4), random_graph(30, 1), [[2.0]]])),
    "empty rows": _with_empty_rows(48),
    "dense row": _with_dense_row(45, symmetric=False),
    "dense row and column": _with_dense_row(45, symmetric=True),
    "one by one": sp.csr_array([[0.7]]),
    "identity": sp.csr_array(-1.5 * np.eye(20)),
    "zero": sp.csr_array((9, 9)),
}


@st.composite
def few_diagonals(draw, hermitian=None, complex_values=None):
    """Sizes from 1 up, on both sides of each tile width and of a machine word."""
    n = draw(st.sampled_from([1, 2, 3, 7, 8, 9, 15, 16, 17, 31, 32, 33, 63, 64, 65, 130]))
    farthest = draw(st.sampled_from([n - 1, min(n - 1, 4)]))
    return banded(
        n,
        draw(st.sets(st.integers(-farthest, farthest), min_size=1, max_size=4)),
        draw(st.integers(0, 1000)),
        draw(st.booleans()) if hermitian is None else hermitian,
        draw(st.booleans()) if complex_values is None else complex_values,
        constant=draw(st.booleans()),
    )
