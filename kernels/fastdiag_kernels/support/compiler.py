"""The decorators that compile kernels, with a disk cache that is optional and never stale."""

import contextlib
import functools
import hashlib
import pkgutil
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numba import config, njit
from numba.core.compiler_lock import global_compiler_lock

from fastdiag_kernels.support.cache import Cache

Kernel = Callable[..., Any]
# Casts a literal or a narrow integer to int64, so that a callee is compiled for one type only.
wide: Callable[[int], int] = np.int64  # type: ignore[assignment]


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Override NUMBA_DISABLE_JIT in the block, while no other thread can compile."""
    with global_compiler_lock:
        before, config.DISABLE_JIT = config.DISABLE_JIT, 0
        try:
            yield
        finally:
            config.DISABLE_JIT = before


def _dispatcher(function: Kernel, **options: Any) -> Any:
    """Apply `njit`, with NumPy's rules for a division by zero.

    NUMBA_DISABLE_JIT is ignored for kernels, since the SIMD intrinsics exist only in compiled code.
    """
    if not config.DISABLE_JIT:
        return njit(error_model="numpy", **options)(function)
    with _jit_enabled():
        dispatcher = njit(error_model="numpy", **options)(function)
    dispatcher._compile_for_args = _jit_enabled()(dispatcher._compile_for_args)
    return dispatcher


@functools.cache
def _fingerprint(module: str) -> str:
    """Digest of a kernel module and of every kernel module that it imports."""
    source = pkgutil.get_data("fastdiag_kernels", f"{module.replace('.', '/')}.py") or b""
    imported = re.findall(rb"^from fastdiag_kernels\.([\w.]+) import", source, re.MULTILINE)
    callees = "".join(_fingerprint(name.decode()) for name in imported)
    return hashlib.sha256(source + callees.encode()).hexdigest()[:12]


def _compile(function: Kernel, **options: Any) -> Kernel:
    """Make a kernel that Python can call, which releases the GIL and is cached on disk."""
    # numba keys its cache on the function's own file. With the fingerprint in the name,
    # a change to a callee or to these options also starts a new cache entry.
    function.__qualname__ += "_" + _fingerprint(function.__module__.partition(".")[2])
    dispatcher = _dispatcher(function, nogil=True, **options)
    with contextlib.suppress(RuntimeError, OSError):  # no writable folder: compile in every process
        dispatcher._cache = Cache(function)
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


def spliced(function: Kernel) -> Kernel:
    """Compile a step that only calls other helpers, as part of its caller's code.

    Numba compiles an `inline` function on its own too, and optimises all its callees again for it.
    """
    return helper(function, inline="always")


def helper(function: Kernel, **options: Any) -> Kernel:
    """Compile a function that only kernels call, and that allocates no array."""
    only_kernels = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return _dispatcher(function, **only_kernels, **options)
