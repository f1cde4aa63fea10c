"""Functions of a small dense matrix that keep small entries accurate beside huge ones.

scipy's `expm` loses the slow rates of a stiff matrix, and its `logm` and `fractional_matrix_power`
draw from NumPy's global random state. Its `sqrtm` warns, and no thread can safely silence that.
"""

import math

import numpy as np
import scipy.linalg

from fastdiag.runtime.blas import product

_TAYLOR = np.array([1 / math.factorial(k) for k in range(1, 13)]).reshape(3, 4)  # for a norm of 1/4
_MOST_ROOTS = 100


def expm(B: np.ndarray) -> np.ndarray:
    """Scaling and squaring. A diagonal entry near 1 is carried along as its distance from 1."""
    squarings = max(int(np.frexp(4 * np.linalg.norm(B, 1))[1]), 0)
    powers = [B * 0.5**squarings]
    for _ in range(3):
        powers.append(product(powers[-1], powers[0]))
    low, middle, high = np.tensordot(_TAYLOR, powers, 1)
    result = low + product(powers[-1], middle + product(powers[-1], high))
    excess = result.diagonal().copy()
    np.fill_diagonal(result, 1 + excess)
    for _ in range(squarings):
        loops = result * result.T
        np.fill_diagonal(loops, 0)
        result, excess = product(result, result), excess * (2 + excess) + loops.sum(axis=1)
        near = np.abs(excess) < 0.5
        excess = np.where(near, excess, result.diagonal() - 1)
        np.fill_diagonal(result, np.where(near, 1 + excess, result.diagonal()))
    return result


def euler(B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cosine and the sine."""
    forth = expm(1j * B)
    if np.isrealobj(B):
        return forth.real, forth.imag
    back = expm(-1j * B)
    return (forth + back) / 2, (forth - back) / 2j


def sqrtm(B: np.ndarray) -> np.ndarray:
    triangle, basis = scipy.linalg.schur(B, output="complex")
    return basis @ _triangular_root(triangle) @ basis.conj().T


def _triangular_root(triangle: np.ndarray) -> np.ndarray:
    """By halves, between which lies the solution of a Sylvester equation. NaN if there is none."""
    root = np.diag(np.sqrt(triangle.diagonal() + 0j))

    def fill(start: int, stop: int) -> None:
        if stop - start > 1:
            middle = (start + stop) // 2
            fill(start, middle)
            fill(middle, stop)
            a, b = slice(start, middle), slice(middle, stop)
            block, scale, singular = scipy.linalg.lapack.ztrsyl(
                root[a, a], root[b, b], triangle[a, b]
            )
            lost = singular and np.abs(block).max() > 1e8 * np.abs(root.diagonal()).max()
            root[a, b] = np.nan if lost else block / scale

    fill(0, len(root))
    return root


def logm(B: np.ndarray) -> np.ndarray:
    triangle, basis = scipy.linalg.schur(B, output="complex")
    return basis @ _triangular_log(triangle) @ basis.conj().T


def power(B: np.ndarray, p: float) -> np.ndarray:
    if p == round(p):
        return np.linalg.matrix_power(B, round(p))
    triangle, basis = scipy.linalg.schur(B, output="complex")
    return basis @ expm(p * _triangular_log(triangle)) @ basis.conj().T


def _triangular_log(triangle: np.ndarray) -> np.ndarray:
    """Square roots until it is near I, and then Gauss's rule for the integral of X / (I + tX)."""
    logarithms = np.log(np.where(triangle.diagonal() == 0, 1e-300, triangle.diagonal()))
    identity, root = np.identity(len(triangle)), triangle.copy()
    for roots in range(_MOST_ROOTS):
        np.fill_diagonal(root, np.exp(logarithms / 2.0**roots))
        if not np.linalg.norm(root - identity, 1) > 0.25:
            break
        root = _triangular_root(root)
    np.fill_diagonal(root, np.expm1(logarithms / 2.0**roots))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    terms = [scipy.linalg.solve_triangular(identity + t * root, root) for t in (nodes + 1) / 2]
    return np.tensordot(2.0 ** (roots - 1) * weights, terms, 1)
