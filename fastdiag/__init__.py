"""Traces, diagonals and entries of functions of large sparse matrices, with error bounds."""

import importlib
from typing import Any

from fastdiag import functions
from fastdiag.api import apply, diagonal, entries, funm, toeplitz_funm, trace
from fastdiag.errors import ConvergenceWarning, LimitError
from fastdiag.planner import Plan
from fastdiag.result import Result

_LAZY = {
    "DiagonalPattern": "pattern",
    "Toeplitz": "matrix.toeplitz",
    "QuasiToeplitz": "matrix.quasi_toeplitz",
    "load": "matrix.files",
    "plan": "preview",
    "logdet": "applications",
    "entropy": "applications",
    "estrada_index": "applications",
    "subgraph_centrality": "applications",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(importlib.import_module("fastdiag." + _LAZY[name]), name)
    if name in ("gallery", "plot"):
        return importlib.import_module("fastdiag." + name)
    raise AttributeError(name)
