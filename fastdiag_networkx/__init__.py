"""The networkx backend ``fastdiag``.

networkx imports this at its own import. So it stands outside the package `fastdiag`, and imports
nothing until a function is called.
"""

import operator
from typing import Any

_FUNCTIONS = (
    "current_flow_closeness_centrality",
    "effective_graph_resistance",
    "estrada_index",
    "katz_centrality",
    "kemeny_constant",
    "number_of_spanning_trees",
    "resistance_distance",
    "subgraph_centrality",
    "subgraph_centrality_exp",
)
_FEWEST_NODES = 500  # below it, networkx is done before fastdiag is imported


def info() -> dict[str, Any]:
    return {
        "backend_name": "fastdiag",
        "project": "fastdiag",
        "package": "fastdiag_networkx",
        "short_summary": "Functions of large sparse matrices, with error bounds.",
        "functions": {name: {} for name in _FUNCTIONS},
        "default_config": {"rtol": 1e-8},
    }


class Graph:
    """It holds the graph itself, so that no copy which networkx has cached can go stale."""

    __networkx_backend__ = "fastdiag"

    def __init__(self, graph: Any) -> None:
        self.graph = graph

    def __reduce__(self) -> tuple:
        """networkx caches this in the graph, whose pickle must load without fastdiag."""
        return operator.getitem, ([self.graph], 0)

    def is_directed(self) -> bool:
        return bool(self.graph.is_directed())

    def is_multigraph(self) -> bool:
        return bool(self.graph.is_multigraph())


def convert_from_nx(graph: Any, *_: object, **__: object) -> Graph:
    return graph if isinstance(graph, Graph) else Graph(graph)


def convert_to_nx(result: Any, **_: object) -> Any:
    return result.graph if isinstance(result, Graph) else result


def can_run(name: str, args: tuple, kwargs: dict) -> bool:
    return name in _FUNCTIONS


def should_run(name: str, args: tuple, kwargs: dict) -> bool | str:
    graph = convert_to_nx(args[0] if args else kwargs["G"])
    return len(graph) >= _FEWEST_NODES or f"the graph has fewer than {_FEWEST_NODES} nodes"


def __getattr__(name: str) -> Any:
    if name not in _FUNCTIONS:
        raise AttributeError(name)

    def call(G: Any, *args: object, **kwargs: object) -> Any:
        from fastdiag_networkx import algorithms

        return getattr(algorithms, name)(convert_to_nx(G), *args, **kwargs)

    return call
