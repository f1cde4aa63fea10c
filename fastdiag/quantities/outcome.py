"""What a method has found."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Outcome:
    """A method's answer to a `Need`, or the quantity that is reduced from it.

    Attributes
    ----------
    value
        One item for each function, so an array with that first axis, or a list.
    error, scale
        One number for each function. `scale` is what `rtol` is relative to.
    cause
        Why the error may miss the tolerance, with a remedy, if the method knows.
    """

    value: Any
    error: np.ndarray
    scale: np.ndarray
    error_kind: str
    degree: int | None
    info: Mapping[str, float] = field(default_factory=dict)
    cause: str = ""

    def but(self, **changes: Any) -> "Outcome":
        return replace(self, **changes)

    @property
    def overflows(self) -> bool:
        return bool(not np.isfinite(self.scale).all() or np.isnan(self.error).any())

    @property
    def rank(self) -> tuple[bool, float]:
        """The less, the better."""
        return self.overflows, float(self.error.max())


def magnitudes(values: np.ndarray) -> np.ndarray:
    """The largest magnitude for each function, in an array with the functions on its first axis."""
    flat = values.reshape(len(values), -1)
    if np.iscomplexobj(flat):
        return np.abs(flat).max(axis=1, initial=0)
    return np.maximum(flat.max(axis=1, initial=0), 0.0 - flat.min(axis=1, initial=0))
