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
    """Whether the stack above `frame` is inside an import that a module of fastdiag started."""
    importing = False
    while frame:
        if importing and str(frame.f_globals.get("__name__")).startswith("fastdiag."):
            return True
        importing = importing or frame.f_code.co_filename == "<frozen importlib._bootstrap>"
        frame = frame.f_back
    return False


def _wait_for_imports() -> None:
    """Wait until no other thread is in one of our lazy imports, each of which holds a lock."""
    deadline, caller = time.monotonic() + _PATIENCE, threading.get_ident()
    while time.monotonic() < deadline and any(
        _imports_for_us(frame)
        for thread, frame in sys._current_frames().items()
        if thread != caller
    ):
        time.sleep(0.01)


def guard() -> None:
    """Register the hooks that make a fork wait for Numba's compiler, for LLVM and for imports.

    Before a fork, hooks run in the reverse order of their registration.
    """
    os.register_at_fork(before=_wait_for_imports)
    with contextlib.suppress(AttributeError):
        for lock in ffi.lib._lock._lock, global_compiler_lock._lock:
            os.register_at_fork(
                before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
            )
