"""Dense and plain twins of the kernels that evaluate polynomials row by row."""

import numpy as np
from scipy.sparse.csgraph import shortest_path


def recurrence(B, gammas):
    """The matrices F_0 = I and F_s = B F_s-1 + gammas[s - 1] F_s-2, stacked."""
    terms = [np.zeros_like(B), np.identity(len(B), B.dtype)]
    for gamma in gammas:
        terms.append(B @ terms[-1] + gamma * terms[-2])
    return np.array(terms[1:])


def weighted_inner_products(terms, weights):
    """For each r and row, the sum over s of weights[s - 1, r] . (<v_s, v_s>, Re <v_s, v_s-1>)."""
    squares = (np.abs(terms[1:]) ** 2).sum(axis=2)
    crosses = (terms[1:].conj() * terms[:-1]).real.sum(axis=2)
    return weights[:, :, 0].T @ squares + weights[:, :, 1].T @ crosses


def cyclic_bands(B, shifts, first, width):
    """Item [b, p] is the entry of B in column first + p and shifts[b] rows above it, modulo n."""
    columns = (first + np.arange(width)) % len(B)
    return np.array([B[(columns - shift) % len(B), columns] for shift in shifts])


def constant_columns(bands, constants, lanes):
    """Whether `lanes` columns from each one on exist, and hold the constants in the bands b > 0."""
    windows = [bands[1:, p : p + lanes] for p in range(bands.shape[1])]
    return [w.shape[1] == lanes and bool((w == constants[1:, None]).all()) for w in windows]


def distances(A, rows):
    """The distance of each row from the nearest of `rows`, in the graph of A."""
    return shortest_path(A.toarray() != 0, unweighted=True, indices=rows).min(axis=0)


def is_shifted_copy(A, i, period):
    """Whether row i of a CSR matrix is row i - period, moved down the diagonal."""
    row, earlier = (slice(A.indptr[k], A.indptr[k + 1]) for k in (i, i - period))
    same_columns = np.array_equal(A.indices[row], A.indices[earlier] + period)
    return same_columns and np.array_equal(A.data[row], A.data[earlier])
