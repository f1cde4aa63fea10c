"""The address of scipy's GEMM for kernels, and reproducible dense products on all cores."""

import ctypes
import functools

import numpy as np

from fastdiag.runtime import execution, threads

_PANEL = 192  # the fewest rows in one thread's share of a product; tuned


@functools.cache
def gemm_address(dtype: np.dtype) -> int:
    """The address of scipy's dgemm or zgemm.

    Kernels take it as an argument. As a constant it would keep Numba from caching them.
    """
    from scipy.linalg import cython_blas

    capsule = cython_blas.__pyx_capi__["zgemm" if dtype.kind == "c" else "dgemm"]
    kind = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    name = kind(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    kind = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return kind(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name)


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right``, by panels of rows on our own threads.

    The panels follow from the shape alone. So, unlike with BLAS's threads, the number of threads
    changes no bit.
    """
    if len(left) < 2 * _PANEL:
        return left @ right
    dtype = np.result_type(left, right)
    out, right = np.empty((len(left), right.shape[1]), dtype), right.astype(dtype, copy=False)

    def panel(start: int, stop: int) -> None:
        with np.errstate(all="ignore"), threads.serial_blas():
            np.matmul(left[start:stop], right, out=out[start:stop])

    list(execution.on_threads(panel, execution.ranges(len(left), len(left) // _PANEL // 2 * 2)))
    return out
