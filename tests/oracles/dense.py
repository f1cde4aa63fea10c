"""f(A) by dense LAPACK, and the check that a result keeps its promise."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

EPS = np.finfo(float).eps


def as_array(A):
    return A.toarray() if sp.issparse(A) else np.asarray(A)


def hermitian_function(A, f):
    eigenvalues, vectors = np.linalg.eigh(as_array(A))
    return (vectors * f(eigenvalues)) @ vectors.conj().T


def hermitian_trace(A, f):
    return f(np.linalg.eigvalsh(as_array(A))).sum()


def exponential(A, t=1):
    array = as_array(A)
    if np.array_equal(array, array.conj().T):  # eigh keeps two digits more than expm
        return hermitian_function(array, lambda x: np.exp(t * x))
    return scipy.linalg.expm(t * array)


def assert_covers(result, exact, size=None):
    """The true error is at most `error`, up to a few roundings of the oracle itself."""
    value = np.asarray(result)
    assert value.shape == np.shape(exact)
    size = np.abs(exact).max(initial=0) if size is None else size
    assert np.abs(value - exact).max(initial=0) <= result.error + 16 * EPS * size
