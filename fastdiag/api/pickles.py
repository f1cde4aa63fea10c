"""Pickles name a class by its module. New ones name `fastdiag`, and old ones still find theirs.

Those of format 1 also hold `Runs`, `RunPattern`, `Layers` and `Function`, so these keep their
modules and their fields. So do `Toeplitz`, `QuasiToeplitz` and `DiagonalPattern`.
"""

import sys
from collections.abc import Mapping
from types import ModuleType

_MODULES_OF_FORMAT_1 = {
    "fastdiag.api": ["trace", "diagonal", "entries", "funm", "toeplitz_funm", "apply"],
    "fastdiag.applications": ["logdet", "entropy", "estrada_index", "subgraph_centrality"],
    "fastdiag.errors": ["ConvergenceWarning", "LimitError"],
    "fastdiag.matrix.files.loading": ["load"],
    "fastdiag.planner": ["Plan"],
    "fastdiag.preview": ["plan"],
    "fastdiag.result": ["Result"],
}


def publish(public: Mapping[str, object]) -> None:
    for item in public.values():
        if not isinstance(item, ModuleType):
            item.__module__ = "fastdiag"
    for module, names in _MODULES_OF_FORMAT_1.items():
        vars(sys.modules.setdefault(module, ModuleType(module))).update(
            {name: public[name] for name in names}
        )
