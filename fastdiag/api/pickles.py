"""Keep the pickles of every release loadable.

A pickle names each class and function by its module. Today's pickles name only public paths, such
as ``fastdiag.Result``. Format 1 named private modules, so `publish` makes those names resolve.
"""

import sys
from collections.abc import Callable, Mapping
from types import ModuleType

from fastdiag import functions
from fastdiag.matrix.runs import RunPattern, Runs
from fastdiag.pattern.layers import Layers
from fastdiag.scalar.function import Function

# Each module under fastdiag that such a pickle may name, with the names that it needs there.
_MODULES_OF_FORMAT_1 = {
    "api": "trace diagonal entries funm toeplitz_funm apply",
    "applications": "logdet entropy estrada_index subgraph_centrality",
    "approximation.function": "Function",
    "approximation.named": "exp fermi power resolvent _expm",
    "errors": "ConvergenceWarning LimitError",
    "matrix.files": "",
    "matrix.files.loading": "load",
    "matrix.quasi_toeplitz": "QuasiToeplitz",
    "matrix.runs": "RunPattern Runs",
    "matrix.toeplitz": "Toeplitz",
    "pattern.diagonal_pattern": "DiagonalPattern",
    "pattern.layers": "Layers",
    "planner": "Plan",
    "preview": "plan",
    "result": "Result",
}


def _function_of_format_1(name: str, scalar: Callable, *_: object) -> Function:
    """Make today's function from the fields of a pickled one.

    Its `scalar` is a closure over the arguments of the call that made it, such as ``exp(t)``. That
    call is repeated, and the pickled code never runs.
    """
    maker = getattr(functions, scalar.__qualname__.partition(".")[0])
    cells = zip(scalar.__code__.co_freevars, scalar.__closure__ or (), strict=True)
    return maker(**{argument: cell.cell_contents for argument, cell in cells})


def publish(public: Mapping[str, object]) -> None:
    """Give the `public` objects their public module, and register the modules of format 1."""
    for item in public.values():
        if not isinstance(item, ModuleType):
            item.__module__ = "fastdiag"
    private = {"Runs": Runs, "RunPattern": RunPattern, "Layers": Layers}
    known = {**public, **vars(functions), **private}
    known |= {"Function": _function_of_format_1, "_expm": None}
    for path, names in _MODULES_OF_FORMAT_1.items():
        module = sys.modules.setdefault(f"fastdiag.{path}", ModuleType(f"fastdiag.{path}"))
        vars(module).update({name: known[name] for name in names.split()})
