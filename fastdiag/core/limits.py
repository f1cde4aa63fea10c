"""The limits of precision, work and memory, and the check before a large allocation."""

import os
import sys

from fastdiag.core.errors import LimitError, format_bytes

EPS = sys.float_info.epsilon
MAX_ROWS = 2**31 - 1  # of a stored matrix; a Toeplitz stores no rows and may be larger
MAX_WORK = 1e13


def _half_of_memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    except (AttributeError, OSError, ValueError):
        return 8 * 2.0**30


MAX_MEMORY = _half_of_memory()


def require_memory(what: str, needed: float, max_memory: float | None, remedy: str = "") -> None:
    """Raise `LimitError` if `needed` bytes exceed the cap. `remedy` says what would fit."""
    cap = MAX_MEMORY if max_memory is None else max_memory
    if needed > cap:
        raise LimitError(
            f"{what} needs {format_bytes(needed)}, but max_memory is {format_bytes(cap)}. "
            f"Raise max_memory{', or ' + remedy if remedy else ''}."
        )


def require_work(what: str, needed: float, max_work: float, remedy: str = "loosen rtol") -> None:
    if needed > max_work:
        raise LimitError(
            f"{what} needs {needed:.3g} operations, but max_work is {max_work:.3g}. "
            f"Raise max_work, or {remedy}."
        )
