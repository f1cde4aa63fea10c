"""The front door: whatever the caller calls a matrix becomes a `Matrix`."""

import itertools
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastdiag.core.errors import NOT_BY_MOMENTS
from fastdiag.core.limits import require_memory
from fastdiag.matrix.base import Matrix
from fastdiag.matrix.moments import Moments
from fastdiag.matrix.operator import Operator
from fastdiag.matrix.stored import require_square, stored_matrix
from fastdiag.matrix.structured import ToeplitzMatrix
from fastdiag.matrix.toeplitz import Toeplitz


def as_matrix(A: Any, *, weight: str | None = None, max_memory: float | None = None) -> Matrix:
    """Check A. A graph stands for its adjacency matrix, with the edge attribute `weight` or 1."""
    if isinstance(A, Toeplitz):
        return ToeplitzMatrix(A, max_memory)
    if isinstance(A, Moments):
        raise TypeError(NOT_BY_MOMENTS)
    if is_graph(A):
        entries = sum(len(row) for _, row in A.adjacency())
        require_memory("the graph's matrix", 100.0 * entries, max_memory)
        matrix = stored_matrix(_adjacency(A, weight), max_memory=max_memory)
        matrix.copied = max(matrix.copied, 12 * matrix.nnz)
        return matrix
    if _is_instance(A, "scipy.sparse.linalg", "LinearOperator"):
        require_square(A.shape)
        return Operator(A)
    return stored_matrix(A, max_memory=max_memory)


def is_graph(A: object) -> bool:
    return _is_instance(A, "networkx", "Graph")


def _is_instance(A: object, module: str, name: str) -> bool:
    """`isinstance` without an import: whoever holds such an object has imported its module."""
    return isinstance(A, getattr(sys.modules.get(module), name, ()))


def _adjacency(graph: Any, weight: str | None) -> sp.csr_array:
    """Rows in the graph's order of nodes.

    Without `weight`, parallel edges count once, and as in networkx not if their weights add to 0.
    """
    if weight is not None and len(graph):
        return sys.modules["networkx"].to_scipy_sparse_array(graph, weight=weight)
    place = {node: i for i, node in enumerate(graph)}
    neighbours = dict(graph.adjacency())
    indices = np.array([place[other] for node in graph for other in neighbours[node]], np.int64)
    indptr = np.cumsum([0] + [len(neighbours[node]) for node in graph])
    edges = list(itertools.chain.from_iterable(neighbours[node].values() for node in graph))
    present: Any = np.ones(len(edges))
    if graph.is_multigraph():
        present = [sum(one.get("weight", 1) for one in edge.values()) != 0 for edge in edges]
    elif any(edges):
        present = [edge.get("weight", 1) != 0 for edge in edges]
    return sp.csr_array((np.array(present, float), indices, indptr), shape=(len(graph),) * 2)
