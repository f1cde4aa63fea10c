"""Dense Gaussian elimination, one pivot at a time: the twin of the multifrontal kernels."""

import numpy as np


def magnitudes(array):
    return np.abs(array.real) + np.abs(array.imag)


def factorise(H, kind, starts):
    """L, U and the exchanges, for a kind among "cholesky", "symmetric", "signed" and "lu".

    LU takes each pivot from its own group of rows ``starts[s]:starts[s + 1]``. An exchange leaves
    the columns of earlier groups alone, and is counted from the start of its group.
    """
    S, n = H.copy(), len(H)
    L, U, swaps = np.zeros_like(H), np.zeros_like(H), np.zeros(n, int)
    for start, stop in zip(starts[:-1], starts[1:], strict=True):
        for k in range(start, stop):
            row = k + magnitudes(S[k:stop, k]).argmax() if kind == "lu" else k
            swaps[k] = row - start
            S[[k, row]] = S[[row, k]]
            L[[k, row], start:] = L[[row, k], start:]
            if kind == "lu":
                l_kk = 1.0
            elif kind == "symmetric":
                l_kk = np.sqrt(S[k, k])
            else:
                l_kk = np.sqrt(abs(S[k, k].real))
            U[k, k:] = S[k, k:] / l_kk
            L[k:, k] = S[k:, k] / U[k, k]
            S[k:, k:] -= np.outer(L[k:, k], U[k, k:])
    return L, U, swaps


def unexchanged(L, swaps, starts):
    """L with the exchanges undone in its diagonal blocks, so that its product with U is H."""
    L = L.copy()
    for start, stop in zip(starts[:-1], starts[1:], strict=True):
        for k in reversed(range(start, stop)):
            row = start + swaps[k]
            L[[k, row], start:stop] = L[[row, k], start:stop]
    return L
