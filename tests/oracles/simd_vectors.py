"""What the SIMD primitives compute, in NumPy."""

import numpy as np


def parts(x):
    """The real and the imaginary parts, interleaved."""
    return x.view(x.real.dtype)


def fma_parts(x, y, z):
    return (parts(x) * parts(y) + parts(z)).view(x.dtype)


def absolute(x):
    return np.abs(parts(x)).view(x.dtype)


def blend(count, x, y):
    return np.where(np.arange(len(x)) < count, x, y)
