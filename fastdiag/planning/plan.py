"""The record of what a call would run."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fastdiag.core.errors import format_bytes


@dataclass(frozen=True)
class Plan:
    """What a call would run.

    Attributes
    ----------
    method, degree, error_kind
        The method's name, its polynomial's degree, and "bound", "confidence" or "estimate". The
        degree rests on a guess of the answer's size, so a run may differ.
    work, memory
        Predicted operations, and bytes beyond the input.
    alternatives
        The plans of the runners-up, cheapest first.
    refused
        For each other method, why it does not serve.
    """

    method: str
    degree: int | None
    work: float
    memory: float
    error_kind: str
    alternatives: tuple["Plan", ...] = ()
    refused: Mapping[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        rows = [("method", "degree", "work", "memory", "error")]
        for plan in self, *self.alternatives:
            degree = "-" if plan.degree is None else str(plan.degree)
            costs = f"{plan.work:.2g}", format_bytes(plan.memory)
            rows.append((plan.method, degree, *costs, plan.error_kind))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        first = max(widths[0], *map(len, self.refused), 0)
        lines = [
            f"{'*' if at == 1 else ' '} {name:{first}}  {degree:>{widths[1]}}  "
            f"{work:>{widths[2]}}  {memory:>{widths[3]}}  {kind}"
            for at, (name, degree, work, memory, kind) in enumerate(rows)
        ]
        return "\n".join(lines + [f"  {name:{first}}  {why}" for name, why in self.refused.items()])
