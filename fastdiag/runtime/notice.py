"""Tell a person who waits that kernels are being compiled."""

import contextlib
import sys
import time

from numba.core import event

_PATIENCE = 2.0  # seconds
_WORDS = "fastdiag: compiling kernels for this kind of call. Later calls and processes reuse them."


def is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _Listener(event.Listener):
    """A kernel has many helpers, so their events come often enough to serve as a clock."""

    def __init__(self) -> None:
        self.since: float | None = None

    def on_start(self, happening: event.Event) -> None:
        function = getattr(happening.data["dispatcher"], "py_func", None)
        if not str(getattr(function, "__module__", "")).startswith("fastdiag_kernels"):
            return
        self.since = self.since or time.monotonic()
        if time.monotonic() - self.since >= _PATIENCE:
            self.since = float("inf")
            with contextlib.suppress(OSError, ValueError, AttributeError):
                if is_watched():
                    print(_WORDS, file=sys.stderr, flush=True)

    on_end = on_start


_listener = _Listener()
event.register("numba:compile", _listener)


def begin_call() -> None:
    _listener.since = None
