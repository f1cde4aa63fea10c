"""What a command asks of every file, and what comes back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fastdiag.core.result import Result
from fastdiag.planning.plan import Plan

QUANTITIES = ("trace", "diagonal", "entries", "funm", "apply", "logdet", "density", "centrality")
WITHOUT_F = {"logdet": "log", "density": "density", "centrality": "exp"}


class Peaks(NamedTuple):
    """What a density takes. `grid` is the lowest energy, the highest, and how many."""

    grid: list[float] | None
    broadening: float
    kernel: str
    rows: list[int] | None


@dataclass(frozen=True)
class Request:
    """A quantity of f(scale A + shift I). It is plain data, so it can go to another process."""

    quantity: str
    plan_only: bool
    functions: tuple[str, ...]  # as they were typed
    scale: complex
    shift: complex
    indices: tuple[list[int], ...]  # rows and columns for "entries", and otherwise empty
    options: dict[str, Any]
    threads: int | None
    scheduler: str | None
    vectors: np.ndarray | None = None  # for "apply"
    peaks: Peaks | None = None  # for "density"
    reading: dict[str, Any] = field(default_factory=dict)  # arguments of `load`
    named: bool = False  # whether the output takes the names of the rows

    @property
    def is_number(self) -> bool:
        """Whether each function has one, which is printed in its line."""
        return self.quantity in ("trace", "logdet")

    @property
    def calls(self) -> list[tuple[str, ...]]:
        """The functions of each result. Those of a trace or a diagonal share one pass over A."""
        if self.quantity in ("trace", "diagonal"):
            return [self.functions]
        return [(function,) for function in self.functions]


@dataclass(frozen=True)
class Report:
    """One answer for a file with `n` rows, or None after a failure, which `messages` explains."""

    file: str
    functions: tuple[str, ...] = ()
    answer: Result | Plan | None = None
    n: int = 0
    messages: tuple[str, ...] = ()
    energies: np.ndarray | None = None  # of a density
    names: np.ndarray | None = None  # of the rows
