"""The one place that decides how many threads work, and of which kind.

Long jobs are chunks of serial kernels on Python threads, which are safe under any caller.
Short loops have a ``parallel=True`` driver, which is safe only under the conditions in `launch`.
"""

import concurrent.futures
import contextlib
import functools
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numba

from fastdiag.core import machine
from fastdiag.runtime import forks

_T = TypeVar("_T")
_WORTH_A_LAUNCH = 2e7  # operations; below this the threads cost more than they save (tuned)


class _Process:
    """Locks and flags that a forked child must not inherit."""

    def __init__(self, forked: bool) -> None:
        self.forked = forked
        self.launching = threading.Lock()
        self.blas_lock = threading.Lock()
        self.blas_users = 0
        self.blas_limit: Any = None


_process = _Process(forked=False)
_local = threading.local()
if hasattr(os, "register_at_fork"):
    forks.guard()
    os.register_at_fork(after_in_child=lambda: _Process.__init__(_process, forked=True))


def _is_closing() -> bool:
    """Whether the main thread has ended, after which Python starts no more thread pools."""
    return not threading.main_thread().is_alive()


def count() -> int:
    """How many threads the calling thread may use: Numba's count, within the cores and `limit`."""
    if _is_closing():
        return 1
    try:
        numba.threading_layer()
    except ValueError:  # not started, and asking for the count would start it
        available = numba.config.NUMBA_NUM_THREADS
    else:
        available = numba.get_num_threads()
    if "NUMBA_NUM_THREADS" not in os.environ:
        available = min(available, machine.cores())
    return min(available, getattr(_local, "limit", available))


@contextlib.contextmanager
def limit(threads: int) -> Iterator[None]:
    """Use at most this many threads for the calls that this thread makes in the block."""
    before = getattr(_local, "limit", numba.config.NUMBA_NUM_THREADS)
    _local.limit = min(threads, before)
    try:
        yield
    finally:
        _local.limit = before


def launch(driver: Callable[..., _T], worker: Callable[..., _T], work: float, *args: object) -> _T:
    """Call the ``parallel=True`` `driver` if that is safe and pays, or else the serial `worker`.

    GNU OpenMP kills a forked child at its first launch, and numba's workqueue layer aborts when
    two threads launch at once. On one core TBB starts no worker, and so after a fork or a launch
    from another thread it waits at exit for a task that nobody runs.
    """
    in_child = _process.forked or multiprocessing.parent_process() is not None
    threads = count() if work >= _WORTH_A_LAUNCH and not in_child and machine.cores() > 1 else 1
    if threads == 1 or not _process.launching.acquire(blocking=False):
        return worker(*args)
    before = numba.get_num_threads()
    try:
        numba.set_num_threads(threads)
        return driver(*args)
    finally:
        numba.set_num_threads(before)
        _process.launching.release()


@functools.cache
def _blas() -> Any:
    """The threadpoolctl controller of the loaded BLAS libraries."""
    import scipy.linalg  # noqa: F401  (loads scipy's BLAS, so that the controller finds it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, whose bits do not depend on the number of cores.

    Some libraries keep the setting for each thread. Others keep it for the process, and there the
    first caller to come sets it and the last to leave restores it.
    """
    blas = _blas()
    with _process.blas_lock:
        # A thread that is alone is also the last to leave, so its own limit suffices.
        if _process.blas_users == 0 and threading.active_count() > 1:
            _process.blas_limit = _on_new_thread(lambda: blas.limit(limits=1))
        _process.blas_users += 1
    try:
        with blas.limit(limits=1):
            yield
    finally:
        with _process.blas_lock:
            _process.blas_users -= 1
            if _process.blas_users == 0 and _process.blas_limit is not None:
                _on_new_thread(_process.blas_limit.restore_original_limits)
                _process.blas_limit = None


def _on_new_thread(call: Callable[[], _T]) -> _T:
    """Run `call` on a thread that ends with it.

    threadpoolctl ignores all threads but the one that set a shared limit, while that one lives.
    """
    if _is_closing():
        return call()
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(call).result()
