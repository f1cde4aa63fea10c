"""Small matrices and functions for the frameworks' own checks of gradients."""

import numpy as np
import scipy.sparse as sp

import fastdiag as fd

from .matrices import banded

MATRICES = {
    name: sp.csr_array(
        banded(7, offsets, hermitian=same, complex_values=wide) / 8 + np.eye(7) * 1.5
    )
    for name, offsets, same, wide in [
        ("symmetric", [0, 2], True, False),
        ("hermitian", [0, 2], True, True),
        ("unsymmetric", [-1, 0, 3], False, False),
        ("complex", [-1, 0, 3], False, True),
    ]
}
FUNCTIONS = {
    "exp": "exp",
    "inv": "inv",
    "sqrt": "sqrt",
    "wave": fd.functions.exp(-1j),
    "resolvent": fd.functions.resolvent(0.5j),
    "callable": lambda x: np.cosh(x),
}
