"""What the kernels must know of the CPU that they are compiled for."""

import functools

import llvmlite.binding
import numba


@functools.cache
def register_doubles() -> int:
    """How many doubles a SIMD register is taken to hold: 8 with AVX-512, and otherwise 4."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    return 8 if "+avx512f" in features else 4
