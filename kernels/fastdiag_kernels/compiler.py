"""The ways a kernel is compiled, with a disk cache that is optional and never stale."""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

Kernel = Callable[..., Any]


@functools.cache
def _fingerprint(module: str) -> str:
    """Digest of a kernel module and of every kernel module that it imports."""
    source = Path(__file__).with_name(f"{module}.py").read_bytes()
    imported = re.findall(rb"^from fastdiag_kernels\.(\w+) import", source, re.MULTILINE)
    callees = "".join(_fingerprint(name.decode()) for name in imported)
    return hashlib.sha256(source + callees.encode()).hexdigest()[:12]


def _compile(function: Kernel, **options: Any) -> Kernel:
    # numba keys its cache on the function's own file. With the fingerprint in the name,
    # a change to a callee or to these options also starts a new cache entry.
    function.__qualname__ += "_" + _fingerprint(function.__module__.rpartition(".")[2])
    dispatcher = njit(nogil=True, error_model="numpy", **options)(function)
    with contextlib.suppress(RuntimeError):  # no writable folder: compile in every process
        dispatcher.enable_caching()
    return dispatcher


def serial(function: Kernel) -> Kernel:
    """Compile a kernel that runs on one thread and releases the GIL."""
    return _compile(function)


def parallel(function: Kernel) -> Kernel:
    """Compile a thin ``prange`` driver with ``njit(parallel=True)``."""
    return _compile(function, parallel=True)


def inline(function: Kernel) -> Kernel:
    """Compile a helper that only kernels call, and that LLVM merges into its callers."""
    return njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True, _nrt=False)(
        function
    )
