"""f of a small dense matrix by scipy, never trusted without a check."""

import numpy as np
import scipy.linalg

from fastdiag.approximation.polynomial import Approximation
from fastdiag.core.errors import broken_promise, no_gap
from fastdiag.core.limits import EPS
from fastdiag.scalar.function import Function
from fastdiag.scalar.noise import noise as noise_of

AN_EIGENVALUE = "an eigenvalue of A"
_SPOTS = np.array([-1, -0.382, 0.618, 1])  # within the noise, in step with no wave


def at_eigenvalues(
    function: Function, eigenvalues: np.ndarray, noise: float | np.ndarray, where: str
) -> np.ndarray:
    """f at real eigenvalues, each known up to `noise`, or a ValueError that names a bad one."""
    for pole in function.poles:
        if function.jump and (np.abs(eigenvalues - pole) <= noise).any():
            low = eigenvalues[eigenvalues <= pole].max(initial=-np.inf)
            high = eigenvalues[eigenvalues >= pole].min(initial=np.inf)
            raise ValueError(no_gap(function.name, pole.real, low, high))
        if (np.abs(eigenvalues - pole) <= noise).any() and not (
            function.cut and (eigenvalues < -noise).any()
        ):
            raise ValueError(
                f"f = {function.name} has a singularity at {pole:g}, which is {where} up to "
                "rounding" + ": A is not positive definite" * function.cut
            )
    if function.cut:
        eigenvalues = np.where(eigenvalues < -noise, eigenvalues, np.maximum(eigenvalues, 0))
        where += ": A is not positive definite" * bool((eigenvalues < 0).any())
    elif not function.named:  # like sqrt, a callable may be undefined just below 0
        undefined = np.isnan(function(eigenvalues)) & (np.abs(eigenvalues) <= noise)
        eigenvalues = np.where(undefined, 0.0, eigenvalues)
    return function.finite(eigenvalues, where)


def play(
    function: Function, points: np.ndarray, values: np.ndarray, noise: float | np.ndarray
) -> np.ndarray:
    """How far `values` may be from f at the true points, which lie within `noise` of these.

    Where the domain of f ends within the noise, the point is taken to lie inside.
    """
    moves = np.abs(function(points + np.multiply.outer(_SPOTS, noise + 0 * points.real)) - values)
    if function.cut or not function.named:
        at_zero = np.where(np.abs(points) <= noise, np.abs(function.at(0.0) - values), 0)
        moves = np.where(np.isnan(moves), at_zero, moves)
    return np.fmax.reduce(moves, initial=0) + noise_of(function, points, values)


def check_promise(spectrum: tuple[float, float] | None, points: np.ndarray, noise: float) -> None:
    """Raise a ValueError if these points between A's extreme eigenvalues refute `spectrum`."""
    if spectrum is None:
        return
    (low, high), least, greatest = spectrum, points.min(), points.max()
    if max(low - least, greatest - high) > noise + 1e-9 * max(abs(low), abs(high)):
        evidence = f"the eigenvalues of A span at least [{least:.12g}, {greatest:.12g}]"
        raise ValueError(broken_promise(spectrum, evidence))


def scipy_function(function: Function, matrix: np.ndarray, hermitian: bool) -> np.ndarray:
    """f(matrix), real if both are. Unless it is Hermitian the result may be wrong, or NaN."""
    if hermitian:
        eigenvalues, vectors = np.linalg.eigh(matrix)
        noise = len(matrix) * EPS * np.abs(eigenvalues).max()
        values = at_eigenvalues(function, eigenvalues, noise, "an eigenvalue of a submatrix of A")
        return (vectors * values) @ vectors.conj().T
    with np.errstate(all="ignore"):
        try:
            result = function.dense(matrix) if function.dense else _parlett(function, matrix)
        except (np.linalg.LinAlgError, ValueError):
            return np.full(matrix.shape, np.nan)
    if np.iscomplexobj(matrix) or not np.iscomplexobj(result):
        return result
    negligible = np.abs(result.imag).max() <= 1e-6 * np.abs(result).max()
    return result.real if negligible and function.is_real(matrix.diagonal()) else result


def _parlett(function: Function, matrix: np.ndarray) -> np.ndarray:
    """``scipy.linalg.funm`` prints where it has doubts, unless it is told to return them."""
    return scipy.linalg.funm(matrix.astype(complex), function, disp=False)[0]


def checked_function(
    function: Function,
    matrix: np.ndarray,
    hermitian: bool,
    approximation: Approximation,
    degree: int,
    columns: np.ndarray,
    index: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Some columns of f(B) for a principal submatrix B of A, and the error of each entry.

    Where B holds the delta set of an entry, p_k(B) and p_k(A) agree in it. So the entry is within
    its distance from p_k(B), plus the error of p_k, of f(A), whatever scipy did. Where that
    distance is more than the theorem allows, scipy is wrong and p_k(B) is returned instead.
    The error is thus at most ``2 * approximation.error(degree)``, as in the theorem.
    `index` says which of the approximation's functions this is.
    """
    identity = np.zeros((len(matrix), len(columns)))
    identity[columns, np.arange(len(columns))] = 1
    polynomial = approximation.times(matrix, identity, degree)[index]
    error = approximation.error(degree)[index]
    values = scipy_function(function, matrix, hermitian)[:, columns]
    values = values.astype(polynomial.dtype) if np.iscomplexobj(polynomial) else values.real
    distance = np.abs(values - polynomial)
    if not distance.max(initial=0) <= error:
        return polynomial, np.full(polynomial.shape, error)
    return values, distance + error
