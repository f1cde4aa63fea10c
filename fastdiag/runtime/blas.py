"""scipy's BLAS, for kernels."""

import ctypes
import functools

import numpy as np


@functools.cache
def gemm_address(dtype: np.dtype) -> int:
    """As an argument it leaves the kernels free to be cached."""
    from scipy.linalg import cython_blas

    capsule = cython_blas.__pyx_capi__["zgemm" if dtype.kind == "c" else "dgemm"]
    kind = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    name = kind(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    kind = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return kind(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name)
