"""The limits of precision, work and memory, and the check before a large allocation."""

import sys

from fastdiag.core import machine
from fastdiag.core.errors import LimitError, format_bytes

EPS = sys.float_info.epsilon
MAX_ROWS = 2**31 - 1  # of a stored matrix; a Toeplitz stores no rows and may be larger
MAX_WORK = 1e13


def default_memory() -> float:
    return machine.memory() / 2


class Remainder(float):
    """What intake's copy of A leaves of `max_memory`."""

    taken = 0.0

    @classmethod
    def of(cls, max_memory: float, taken: float) -> "Remainder":
        left = cls(max_memory - taken)
        left.taken = taken
        return left

    def __reduce__(self) -> tuple:
        return float, (float(self),)


def require_memory(what: str, needed: float, max_memory: float | None, remedy: str = "") -> None:
    """Raise `LimitError` if `needed` bytes exceed the cap. `remedy` says what would fit."""
    cap = default_memory() if max_memory is None else max_memory
    if needed > cap:
        taken = getattr(cap, "taken", 0.0)
        share = f", of which a copy of A takes {format_bytes(taken)}" * bool(taken)
        raise LimitError(
            f"{what} needs {format_bytes(needed)}, but max_memory is {format_bytes(cap + taken)}"
            f"{share}. Raise max_memory{', or ' + remedy if remedy else ''}."
        )


def require_work(what: str, needed: float, max_work: float, remedy: str = "loosen rtol") -> None:
    if needed > max_work:
        raise LimitError(
            f"{what} needs {needed:.3g} operations, but max_work is {max_work:.3g}. "
            f"Raise max_work, or {remedy}."
        )
