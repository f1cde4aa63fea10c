"""Gauss and Gauss-Radau rules from Lanczos coefficients, by Golub and Welsch's method.

LAPACK would carry whole eigenvectors along, at m times the cost of their first components.
"""

import numpy as np

from fastdiag_kernels.support.compiler import inline, serial

_EPS = 2.0**-52


@inline
def _diagonalise(d: np.ndarray, e: np.ndarray, z: np.ndarray) -> None:
    """Implicit QL steps with Wilkinson's shift, whose rotations are also applied to `z`."""
    m = len(d)
    for top in range(m):
        for _ in range(200):
            end = top
            while end < m - 1 and abs(e[end]) > _EPS * (abs(d[end]) + abs(d[end + 1])) + 1e-100:
                end += 1
            if end == top:
                break
            gap = (d[top + 1] - d[top]) / (2 * e[top])
            root = np.sqrt(gap * gap + 1)
            bulge = d[end] - d[top] + e[top] / (gap + (root if gap >= 0 else -root))
            sine, cosine, moved = 1.0, 1.0, 0.0
            for i in range(end - 1, top - 1, -1):
                outer, inner = sine * e[i], cosine * e[i]
                length = np.sqrt(outer * outer + bulge * bulge)
                e[i + 1] = length
                sine, cosine = (outer / length, bulge / length) if length else (0.0, 1.0)
                lower = d[i + 1] - moved
                mixed = (d[i] - lower) * sine + 2 * cosine * inner
                moved = sine * mixed
                d[i + 1], bulge = lower + moved, cosine * mixed - inner
                z[i], z[i + 1] = cosine * z[i] - sine * z[i + 1], sine * z[i] + cosine * z[i + 1]
            d[top] -= moved
            e[top], e[end] = bulge, 0.0


@inline
def _fix_node(d: np.ndarray, e: np.ndarray, node: float) -> None:
    """Change the last diagonal entry so that `node` is an eigenvalue, if it lies outside them."""
    pivot = side = d[0] - node
    for j in range(1, len(d)):
        taken = e[j - 1] ** 2 / pivot
        pivot = d[j] - node - taken
        if not pivot * side > 0:
            return
        if j == len(d) - 1:
            d[j] = node + taken


@serial
def rules(nodes: np.ndarray, couplings: np.ndarray, fixed: float, first: np.ndarray) -> None:
    """Turn each row of `nodes`, the diagonal of a Jacobi matrix of norm about 1, into eigenvalues.

    A row of `couplings` holds the off-diagonal and a 0, and is overwritten. One of `first` holds
    zeros, and becomes the first row of the eigenvectors, whose squares are the weights. Unless
    `fixed` is NaN it is made a node. Costs about 30 m^2 for each row.
    """
    for row in range(len(nodes)):
        first[row, 0] = 1
        _fix_node(nodes[row], couplings[row], fixed)
        _diagonalise(nodes[row], couplings[row], first[row])
