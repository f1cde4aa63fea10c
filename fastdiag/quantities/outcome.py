"""What a method has found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastdiag_kernels.survey import largest

_LONG = 2**16  # numbers that are worth a kernel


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

    @classmethod
    def joined(cls, parts: Sequence["Outcome"]) -> "Outcome":
        """For all their functions."""
        arrays = (
            np.concatenate([getattr(one, key) for one in parts])
            for key in ("value", "error", "scale")
        )
        kind = "bound" if all(one.error_kind == "bound" for one in parts) else "estimate"
        degree = max((one.degree for one in parts if one.degree is not None), default=None)
        info = {key: sum(one.info.get(key, 0) for one in parts) for key in parts[0].info}
        return cls(
            next(arrays),
            next(arrays),
            next(arrays),
            kind,
            degree,
            info,
            max(one.cause for one in parts),
        )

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
        if flat.shape[1] >= _LONG:
            return np.array([largest(np.ascontiguousarray(row)) for row in flat])
        return np.abs(flat).max(axis=1, initial=0)
    if flat.size < _LONG:
        return np.maximum.reduce(np.abs(flat), 1, float, initial=0)
    return np.maximum(flat.max(axis=1, initial=0), 0.0 - flat.min(axis=1, initial=0))
