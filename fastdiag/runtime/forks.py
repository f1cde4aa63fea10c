"""Make a fork wait for the locks that a child would inherit without the thread that holds them."""

import contextlib
import os
import sys
import threading
import time
from types import FrameType

from llvmlite.binding import ffi
from numba.core.compiler_lock import global_compiler_lock

_PATIENCE = 10.0  # seconds; an import may itself be waiting for the compiler


def _imports_for_us(frame: FrameType | None) -> bool:
    importing = False
    while frame:
        if importing and str(frame.f_globals.get("__name__")).startswith("fastdiag."):
            return True
        importing = importing or frame.f_code.co_filename == "<frozen importlib._bootstrap>"
        frame = frame.f_back
    return False


def _wait_for_imports() -> None:
    """Slow modules are imported at their first use, each under a lock of its own."""
    end, own = time.monotonic() + _PATIENCE, threading.get_ident()
    while time.monotonic() < end and any(
        _imports_for_us(frame) for thread, frame in sys._current_frames().items() if thread != own
    ):
        time.sleep(0.01)


def guard() -> None:
    """Before a fork, the hooks run in the order opposite to this."""
    os.register_at_fork(before=_wait_for_imports)
    with contextlib.suppress(AttributeError):
        for lock in ffi.lib._lock._lock, global_compiler_lock._lock:
            os.register_at_fork(
                before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
            )
