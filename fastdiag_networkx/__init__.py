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
_MIN_NODES = 500  # below it, networkx is done before fastdiag is imported


def info() -> dict[str, Any]:
    """The description of the backend, for the entry point ``networkx.backend_info``."""
    return {
        "backend_name": "fastdiag",
        "project": "fastdiag",
        "package": "fastdiag_networkx",
        "short_summary": "Functions of large sparse matrices, with error bounds.",
        "functions": {name: {} for name in _FUNCTIONS},
        "default_config": {"rtol": 1e-8},
    }


class Graph:
    """The backend's graph: a reference to the networkx graph, so no cached copy can go stale."""

    __networkx_backend__ = "fastdiag"

    def __init__(self, graph: Any) -> None:
        self.graph = graph

    def __reduce__(self) -> tuple:
        """Pickle as the plain graph. networkx caches this in it, and it must load without us."""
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
    """True if the graph is large enough to gain from the backend, and else the reason why not."""
    graph = convert_to_nx(args[0] if args else kwargs["G"])
    return len(graph) >= _MIN_NODES or f"the graph has fewer than {_MIN_NODES} nodes"


def __getattr__(name: str) -> Any:
    """The backend's function `name`, which imports fastdiag only when it is called."""
    if name not in _FUNCTIONS:
        raise AttributeError(name)

    def call(G: Any, *args: object, **kwargs: object) -> Any:
        from fastdiag_networkx import algorithms

        return getattr(algorithms, name)(convert_to_nx(G), *args, **kwargs)

    return call
