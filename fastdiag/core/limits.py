"""The limits of precision, work and memory, and the check before a large allocation."""

import math
import sys

from fastdiag.core import machine
from fastdiag.core.errors import LimitError, format_bytes

EPS = sys.float_info.epsilon  # 2^-52, twice the unit roundoff
MAX_ROWS = 2**31 - 1  # of a stored matrix; a Toeplitz stores no rows and may be larger
MAX_WORK = 1e13  # the default of `max_work`, in the operations of `runtime.costs`


def default_memory() -> float:
    """The default of `max_memory` in bytes: half of what this process may use."""
    return machine.memory() / 2


def require_memory(what: str, needed: float, max_memory: float | None, remedy: str = "") -> None:
    """Raise `LimitError` if `needed` bytes exceed the cap. `remedy` says what would fit."""
    Memory(default_memory() if max_memory is None else max_memory).require(what, needed, remedy)


class Memory:
    """One call's budget of memory.

    Attributes
    ----------
    cap
        `max_memory`, in bytes.
    held
        The bytes that are in use already, by copies of A and the like.
    """

    def __init__(self, cap: float = math.inf) -> None:
        self.cap, self.held = cap, 0.0

    @property
    def left(self) -> float:
        """The bytes that are still free."""
        return self.cap - self.held

    def require(self, what: str, needed: float, remedy: str = "") -> None:
        """Raise `LimitError` unless `needed` more bytes fit. `remedy` says what would fit."""
        if needed > self.left:
            share = f", of which copies of A take {format_bytes(self.held)}" if self.held else ""
            raise LimitError(
                f"{what} needs {format_bytes(needed)}, but max_memory is {format_bytes(self.cap)}"
                f"{share}. Raise max_memory{', or ' + remedy if remedy else ''}."
            )

    def reserve(self, what: str, kept: float, temporary: float = 0.0) -> None:
        """Book the bytes that are `kept` until the call ends, if they and the `temporary` fit."""
        self.require(what, kept + temporary)
        self.held += kept

    def fitting(self, first: float, each: float, max_tasks: int) -> int:
        """How many tasks fit at once, from 1 to `max_tasks`.

        The first task takes `first` bytes, and every further one adds `each`.
        """
        return int(min(max(1 + (self.left - first) / max(each, 1), 1), max_tasks))


def require_work(what: str, needed: float, max_work: float, remedy: str = "loosen rtol") -> None:
    """Raise `LimitError` if `needed` operations exceed the cap. `remedy` says what would fit."""
    if needed > max_work:
        raise LimitError(
            f"{what} needs {needed:.3g} operations, but max_work is {max_work:.3g}. "
            f"Raise max_work{', or ' + remedy if remedy else ''}."
        )
