"""The ways a kernel is compiled, with a disk cache that is optional and never stale."""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

Kernel = Callable[..., Any]
# A literal or a narrow integer as a kernel's `int`, so that a callee is compiled only once.
wide: Callable[[int], int] = np.int64  # type: ignore[assignment]


@functools.cache
def _fingerprint(module: str) -> str:
    """Digest of a kernel module and of every kernel module that it imports."""
    source = (Path(__file__).parent / f"{module.replace('.', '/')}.py").read_bytes()
    imported = re.findall(rb"^from fastdiag_kernels\.([\w.]+) import", source, re.MULTILINE)
    callees = "".join(_fingerprint(name.decode()) for name in imported)
    return hashlib.sha256(source + callees.encode()).hexdigest()[:12]


def _compile(function: Kernel, **options: Any) -> Kernel:
    # numba keys its cache on the function's own file. With the fingerprint in the name,
    # a change to a callee or to these options also starts a new cache entry.
    function.__qualname__ += "_" + _fingerprint(function.__module__.partition(".")[2])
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
    return helper(function, forceinline=True)


def helper(function: Kernel, **options: Any) -> Kernel:
    """Compile a function that only kernels call, and that allocates no array."""
    only_kernels = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return njit(error_model="numpy", **only_kernels, **options)(function)
