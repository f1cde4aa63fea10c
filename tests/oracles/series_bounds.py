"""Naive twins of the kernels behind the bounds on series and spectra."""

import numpy as np


def clenshaw_maxima(weights, q, angles):
    """max |g_j|^2 for j >= 1, with g_j summed forwards over polynomials of the second kind."""
    x = np.exp(1j * angles) + q * np.exp(-1j * angles)
    second_kind = [np.ones_like(x), x]
    for _ in weights:
        second_kind.append(x * second_kind[-1] - q * second_kind[-2])

    def source(k):
        cosines = 2 * np.cos(np.outer([k - 1, k, k + 1], angles))
        return weights[k, 0] + weights[k, 1:] @ cosines

    count = len(weights)
    terms = [sum(source(k) * second_kind[k - j] for k in range(j, count)) for j in range(1, count)]
    return np.array([np.abs(term).max() ** 2 for term in terms])


def comparison_matrix(array, sign):
    """`sign` times the real part of the diagonal, and the magnitudes of the other entries."""
    result = np.abs(array)
    np.fill_diagonal(result, sign * array.diagonal().real)
    return result


def taylor_exponential(array):
    """The exponential of a matrix of modest norm, by its plain series in extended precision."""
    total = term = np.identity(len(array), np.longdouble)
    for k in range(1, 60):
        term = term @ array.astype(np.longdouble) / k
        total = total + term
    return total.astype(float)
