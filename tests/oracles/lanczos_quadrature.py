"""Dense twins of the batched Lanczos step, the probes, and the Gauss and Gauss-Radau rules."""

import numpy as np


def lanczos_step(A, current, previous, factors, keep):
    """The next block w, and the rows <w, w> and <w, A w>. It is zero where `keep` is False."""
    w = np.where(keep, factors[0] * (A @ current) + factors[1] * current + factors[2] * previous, 0)
    return w, np.array([(w.conj() * other).sum(axis=0).real for other in (w, A @ w)])


def probes(parts, lane_parts, signs):
    out = np.zeros((len(parts), len(lane_parts)))
    for lane, part in enumerate(lane_parts):
        for i in np.flatnonzero(parts == part):
            out[i, lane] = -1 if int(signs[i]) & 2**lane else 1
    return out


def rule(alphas, betas, fixed_node=None):
    """The rising nodes and the weights of a Jacobi matrix's Gauss or Gauss-Radau rule."""
    T = np.diag(alphas) + np.diag(betas, 1) + np.diag(betas, -1)
    if fixed_node is not None:
        resolvent = np.linalg.inv(T[:-1, :-1] - fixed_node * np.identity(len(betas)))
        T[-1, -1] = fixed_node + betas[-1] ** 2 * resolvent[-1, -1]
    nodes, vectors = np.linalg.eigh(T)
    return nodes, vectors[0] ** 2
