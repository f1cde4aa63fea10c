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
        As in `Result`. The degree rests on a guess of the answer's size, so a run may differ.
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
        lines = [f"  {'method':17}{'degree':>7}{'work':>10}{'memory':>12}  error"]
        for plan in (self, *self.alternatives):
            lines.append(
                f"{'*' if plan is self else ' '} {plan.method:17}"
                f"{'-' if plan.degree is None else plan.degree:>7}{plan.work:10.2g}"
                f"{format_bytes(plan.memory):>12}  {plan.error_kind}"
            )
        return "\n".join(lines + [f"  {name:17}{why}" for name, why in self.refused.items()])
