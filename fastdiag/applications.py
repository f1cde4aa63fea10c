"""Quantities with names of their own."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from fastdiag import centrality
from fastdiag.answering import answer, report
from fastdiag.errors import Unsuitable
from fastdiag.matrix.intake import as_matrix, is_graph
from fastdiag.posing import pose
from fastdiag.problem import Problem
from fastdiag.result import Result


def logdet(A: Any, *, weight: str | None = "weight", **options: Any) -> Result:
    """The logarithm of the determinant of a Hermitian positive definite matrix.

    `weight` names the edge attribute of a graph. The other arguments are those of `trace`.

    Examples
    --------
    >>> round(float(logdet(np.array([[2.0, 1.0], [1.0, 2.0]]))), 5)
    1.09861
    """
    problem = pose_logdet(A, weight=weight, **options)
    try:
        return answer(problem)
    except ValueError as error:
        if isinstance(problem.fitted, Unsuitable) and "positive definite" not in str(error):
            raise type(error)(
                f"A is not positive definite, or too nearly singular to tell: {error}"
            ) from None
        raise


def entropy(rho: Any, *, weight: str | None = "weight", **options: Any) -> Result:
    """The von Neumann entropy -trace(rho log rho) of a Hermitian positive semidefinite matrix.

    A matrix is taken as it is, whatever its trace. A networkx graph stands for its Laplacian over
    that Laplacian's trace, with the edge attribute `weight`. The options are those of `trace`.

    Examples
    --------
    >>> round(float(entropy(np.diag([0.5, 0.5, 0.0]))), 5)
    0.69315
    """
    return answer(pose_entropy(rho, weight=weight, **options))


def estrada_index(G: Any, *, weight: str | None = None, **options: Any) -> Result:
    """The trace of the exponential of a graph's adjacency matrix.

    As in networkx, each edge of a graph counts 1, unless `weight` names an edge attribute. A matrix
    is taken as it is. The options are those of `trace`.

    Examples
    --------
    >>> round(float(estrada_index(np.ones((3, 3)) - np.eye(3))), 4)
    8.1248
    """
    return answer(pose_estrada_index(G, weight=weight, **options))


def subgraph_centrality(G: Any, *, weight: str | None = None, **options: Any) -> Result:
    """The diagonal of the exponential of a graph's adjacency matrix.

    The value is a dict by node for a networkx graph, and an array for a matrix. `rtol` is relative
    to each node's own value, and ``info["relative_error"]`` is the error in that sense. The
    arguments are those of `estrada_index`.

    Examples
    --------
    >>> import networkx as nx
    >>> round(subgraph_centrality(nx.path_graph("abc")).value["b"], 4)
    2.1782
    """
    problem = pose("diagonal", G, "exp", options, weight)
    by_node = (lambda value: dict(zip(G, value.tolist(), strict=True))) if is_graph(G) else None
    return report(problem, *centrality.solve(problem), arrange=by_node)


def pose_logdet(A: Any, *, weight: str | None = "weight", **options: Any) -> Problem:
    problem = pose("trace", A, "log", options, weight)
    if not problem.matrix.hermitian:
        raise ValueError("A is not Hermitian, and so not positive definite, as logdet needs")
    return problem


def pose_entropy(rho: Any, *, weight: str | None = "weight", **options: Any) -> Problem:
    problem = pose("trace", _density(rho, weight) if is_graph(rho) else rho, "entropy", options)
    if not problem.matrix.hermitian:
        raise ValueError("rho is not Hermitian, so it is no density matrix")
    return problem


def pose_estrada_index(G: Any, *, weight: str | None = None, **options: Any) -> Problem:
    return pose("trace", G, "exp", options, weight)


def pose_subgraph_centrality(G: Any, *, weight: str | None = None, **options: Any) -> Problem:
    problem = pose("diagonal", G, "exp", options, weight)
    return problem if problem.is_empty else centrality.restated(problem)[0]


def _density(graph: Any, weight: str | None) -> sp.csr_array:
    adjacency = as_matrix(graph, weight=weight).csr
    degrees = np.asarray(adjacency.sum(axis=1)).ravel()
    laplacian = sp.csr_array(sp.dia_array(([degrees], [0]), shape=adjacency.shape) - adjacency)
    total = laplacian.diagonal().sum()
    if not total > 0:
        raise ValueError("the graph rho has no edges of positive weight, and so no entropy")
    return laplacian / total
