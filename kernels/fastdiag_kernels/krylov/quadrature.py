"""Gauss and Gauss-Radau rules from Lanczos coefficients, after Golub and Welsch (1969).

The nodes are the eigenvalues of the m x m Jacobi matrix T, and the weights are the squares of the
first components of its eigenvectors. LAPACK would carry whole eigenvectors along, at m times the
cost of those components.
"""

import numpy as np

from fastdiag_kernels.support.compiler import inline, serial

_EPS = 2.0**-52
_MAX_SWEEPS = 200  # for one eigenvalue; convergence is usually cubic, so a few suffice


@inline
def _diagonalise(d: np.ndarray, e: np.ndarray, z: np.ndarray) -> None:
    """Diagonalise a symmetric tridiagonal matrix by implicit QL steps with Wilkinson's shift.

    The diagonal `d` becomes the eigenvalues, unsorted, and the off-diagonal `e` is destroyed. The
    Givens rotations are also applied to the row vector `z`, so e_1 becomes the first components of
    the eigenvectors.
    """
    m = len(d)
    for top in range(m):
        for _ in range(_MAX_SWEEPS):
            end = top  # rows top to end form an unreduced block
            while end < m - 1 and abs(e[end]) > _EPS * (abs(d[end]) + abs(d[end + 1])) + 1e-100:
                end += 1
            if end == top:
                break
            gap = (d[top + 1] - d[top]) / (2 * e[top])
            root = np.sqrt(gap * gap + 1)
            bulge = d[end] - d[top] + e[top] / (gap + (root if gap >= 0 else -root))
            sine, cosine, correction = 1.0, 1.0, 0.0
            for i in range(end - 1, top - 1, -1):
                outer, inner = sine * e[i], cosine * e[i]
                length = np.sqrt(outer * outer + bulge * bulge)
                e[i + 1] = length
                sine, cosine = (outer / length, bulge / length) if length else (0.0, 1.0)
                lower = d[i + 1] - correction
                mixed = (d[i] - lower) * sine + 2 * cosine * inner
                correction = sine * mixed
                d[i + 1], bulge = lower + correction, cosine * mixed - inner
                z[i], z[i + 1] = cosine * z[i] - sine * z[i + 1], sine * z[i] + cosine * z[i + 1]
            d[top] -= correction
            e[top], e[end] = bulge, 0.0


@inline
def _fix_node(d: np.ndarray, e: np.ndarray, node: float) -> None:
    """Change the last diagonal entry of T so that `node` is an eigenvalue (Golub, 1973).

    The entry is chosen to make the last pivot of T - node I = L D L^T zero. T is left alone unless
    all pivots have one sign, that is, unless `node` lies outside its spectrum. A NaN fails too.
    """
    pivot = first_pivot = d[0] - node
    for j in range(1, len(d)):
        update = e[j - 1] ** 2 / pivot
        pivot = d[j] - node - update
        if not pivot * first_pivot > 0:
            return
        if j == len(d) - 1:
            d[j] = node + update


@serial
def gauss_rules(nodes: np.ndarray, betas: np.ndarray, fixed_node: float, roots: np.ndarray) -> None:
    """Turn Jacobi matrices of order m and of norm about 1 into quadrature rules, in place.

    The arrays have shape (rules, m). A row of `nodes` holds the diagonal, and becomes the nodes.
    One of `betas` holds the off-diagonal and a 0, and is destroyed. One of `roots` holds zeros, and
    becomes the first components of the eigenvectors, whose squares are the weights.

    The rule is Gauss-Radau if m > 1 and `fixed_node` lies outside the Gauss nodes. Otherwise, as
    for a NaN, it is Gauss. Costs about 30 m^2 for each rule.
    """
    for row in range(len(nodes)):
        roots[row, 0] = 1
        _fix_node(nodes[row], betas[row], fixed_node)
        _diagonalise(nodes[row], betas[row], roots[row])
