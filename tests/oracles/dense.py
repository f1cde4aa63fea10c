"""f(A) by dense LAPACK, and the check that a result keeps its promise."""

import numpy as np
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
    """By eigh or Taylor's series: scipy's expm loses two digits, and in some versions eight."""
    array = as_array(A)
    if np.array_equal(array, array.conj().T):
        return hermitian_function(array, lambda x: np.exp(t * x))
    squarings = max(int(np.frexp(np.abs(t * array).sum(axis=1).max())[1]) - 1, 0)
    small, total = sp.csr_array(t * array / 2**squarings), np.eye(len(array))
    for k in range(24, 0, -1):
        total = np.eye(len(array)) + small @ total / k
    return np.linalg.matrix_power(total, 2**squarings)


def assert_covers(result, exact, size=None):
    """The true error is at most `error`, up to a few roundings of the oracle itself.

    An infinite error covers any value, so a test that expects one must say so itself.
    """
    assert np.isfinite(result.error).all()
    value = np.asarray(result)
    assert value.shape == np.shape(exact)
    size = np.abs(exact).max(initial=0) if size is None else size
    assert np.abs(value - exact).max(initial=0) <= result.error + 16 * EPS * size


def inverse(A):
    """LAPACK's, refined in long double until its own rounding does not matter."""
    array = as_array(A)
    found = np.linalg.inv(array)
    wide = np.clongdouble if np.iscomplexobj(array) else np.longdouble
    residual = np.eye(len(array)) - sp.csr_array(array.astype(wide)) @ found.astype(wide)
    return found + found @ residual.astype(found.dtype)


def taylor(A, t, b):
    """e^(tA) b in short steps. scipy's `expm` is too coarse to judge an error of 1e-12."""
    A, total = sp.csr_array(A).astype(np.clongdouble), b.astype(np.clongdouble)
    steps = int(abs(t) * abs(A).sum(axis=1).max()) + 1
    for _ in range(steps):
        term = total
        for k in range(1, 21):
            term = A @ term * t / (steps * k)
            total = total + term
    return total.astype(complex)
