"""The front door: whatever the caller calls a matrix becomes a `Matrix`."""

import itertools
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastdiag.core.csr import from_arrays
from fastdiag.core.errors import NOT_BY_MOMENTS
from fastdiag.core.limits import Memory, default_memory
from fastdiag.matrix.base import Matrix
from fastdiag.matrix.moments import Moments
from fastdiag.matrix.operator import Operator
from fastdiag.matrix.stored import require_square, stored_matrix
from fastdiag.matrix.structured import ToeplitzMatrix
from fastdiag.matrix.toeplitz import Toeplitz


def as_matrix(A: Any, *, weight: str | None = None, max_memory: float | None = None) -> Matrix:
    """Check A. A graph stands for its adjacency matrix, with the edge attribute `weight` or 1."""
    memory = Memory(default_memory() if max_memory is None else max_memory)
    if isinstance(A, Toeplitz):
        return ToeplitzMatrix(A, memory)
    if isinstance(A, Moments):
        raise TypeError(NOT_BY_MOMENTS)
    if _is_instance(A, "scipy.sparse.linalg", "LinearOperator"):
        require_square(A.shape)
        return Operator(A, memory)
    return stored_matrix(_adjacency(A, weight, memory) if is_graph(A) else A, memory)


def is_graph(A: object) -> bool:
    return _is_instance(A, "networkx", "Graph")


def _is_instance(A: object, module: str, name: str) -> bool:
    """`isinstance` without an import: whoever holds such an object has imported its module."""
    return isinstance(A, getattr(sys.modules.get(module), name, ()))


def _adjacency(graph: Any, weight: str | None, memory: Memory) -> sp.csr_array:
    """Rows in the graph's order of nodes.

    Without `weight`, parallel edges count once, and as in networkx not if their weights add to 0.
    """
    rows = list(map(dict(graph.adjacency()).__getitem__, graph))
    ends = [0, *itertools.accumulate(map(len, rows))]
    memory.reserve("the graph's matrix", 12.0 * ends[-1], temporary=88.0 * ends[-1])
    if weight is not None and rows:
        return sys.modules["networkx"].to_scipy_sparse_array(graph, weight=weight)
    place = dict(zip(graph, itertools.count()))
    indices = np.fromiter(map(place.get, itertools.chain(*rows)), np.int32, ends[-1])
    edges = [edge for row in rows for edge in row.values()]
    present: Any = np.ones(len(edges))
    if graph.is_multigraph():
        present = [sum(one.get("weight", 1) for one in edge.values()) != 0 for edge in edges]
    elif any(edges) and 0 in (weights := [edge.get("weight") for edge in edges]):
        present = [one != 0 for one in weights]
    csr = from_arrays(np.asarray(present, float), indices, np.array(ends))
    csr.sort_indices()
    return csr
