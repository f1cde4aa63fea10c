"""Traces, diagonals and entries of functions of large sparse matrices, with error bounds.

The names in ``__all__`` are the public interface. The modules behind them are not.
"""

from fastdiag import functions, gallery, plot
from fastdiag.api import apply, diagonal, entries, funm, toeplitz_funm, trace
from fastdiag.applications import entropy, estrada_index, logdet, subgraph_centrality
from fastdiag.errors import ConvergenceWarning, LimitError
from fastdiag.matrix.files import load
from fastdiag.matrix.quasi_toeplitz import QuasiToeplitz
from fastdiag.matrix.toeplitz import Toeplitz
from fastdiag.pattern import DiagonalPattern
from fastdiag.planner import Plan
from fastdiag.preview import plan
from fastdiag.result import Result

__all__ = [
    "ConvergenceWarning",
    "DiagonalPattern",
    "LimitError",
    "Plan",
    "QuasiToeplitz",
    "Result",
    "Toeplitz",
    "apply",
    "diagonal",
    "entries",
    "entropy",
    "estrada_index",
    "funm",
    "functions",
    "gallery",
    "load",
    "logdet",
    "plan",
    "plot",
    "subgraph_centrality",
    "toeplitz_funm",
    "trace",
]
