"""f at computed eigenvalues, and f of a small dense matrix, with the checks that each needs.

A computed eigenvalue is known only up to an absolute error, called `noise` here, which decides
whether it counts as a singularity and how uncertain f is there. A dense algorithm for a non-normal
matrix may fail silently, so `checked_function` compares it with a polynomial of known error.

A function is *named* if it is one of the library's and not a caller's callable, and has a `cut` if
it has a branch cut along the negative real axis.
"""

import numpy as np
import scipy.linalg

from fastdiag.approximation.polynomial import Approximation
from fastdiag.core import EPS
from fastdiag.core.errors import broken_promise, no_gap
from fastdiag.scalar.function import Function
from fastdiag.scalar.noise import noise as noise_of

AN_EIGENVALUE = "an eigenvalue of A"
_INDEFINITE = ": A is not positive definite"
# Where f is sampled within the error of a point. The golden ratio avoids aliasing with a wave.
_OFFSETS = np.array([-1, -0.382, 0.618, 1])


def at_eigenvalues(
    function: Function, eigenvalues: np.ndarray, noise: float | np.ndarray, where: str
) -> np.ndarray:
    """f at real eigenvalues, each known up to `noise`, or a ValueError that names a bad one.

    An eigenvalue within `noise` of a pole is bad. One within `noise` below a branch point at 0 is
    taken to be 0. `where` says in the message what the points are.
    """
    for pole in function.poles:
        if not (np.abs(eigenvalues - pole) <= noise).any():
            continue
        if function.jump:
            low = eigenvalues[eigenvalues <= pole].max(initial=-np.inf)
            high = eigenvalues[eigenvalues >= pole].min(initial=np.inf)
            raise ValueError(no_gap(function.name, pole.real, low, high))
        if not (function.cut and (eigenvalues < -noise).any()):  # that is reported below
            cause = f"f = {function.name} has a singularity at {pole:g}, which is {where}"
            raise ValueError(f"{cause} up to rounding{_INDEFINITE if function.cut else ''}")
    if function.cut:
        eigenvalues = np.where(eigenvalues < -noise, eigenvalues, np.maximum(eigenvalues, 0))
        where += _INDEFINITE if (eigenvalues < 0).any() else ""
    elif not function.named:  # like sqrt, a callable may be undefined just below 0
        undefined = np.isnan(function(eigenvalues)) & (np.abs(eigenvalues) <= noise)
        eigenvalues = np.where(undefined, 0.0, eigenvalues)
    return function.finite(eigenvalues, where)


def error_of_f(
    function: Function, points: np.ndarray, values: np.ndarray, noise: float | np.ndarray
) -> np.ndarray:
    """How far `values` may be from f at the true points, which lie within `noise` of `points`.

    For each point x this is max |f(x + d) - f(x)| over four real d with |d| <= noise, plus the
    measured rounding of a caller's callable. The samples include both ends, so they give the true
    maximum where f is real and monotone. Where the domain of f ends at 0 within the noise, the true
    point is taken to lie inside it.
    """
    nearby = points + np.multiply.outer(_OFFSETS, noise + 0 * points.real)
    changes = np.abs(function(nearby) - values)
    if function.cut or not function.named:
        at_zero = np.where(np.abs(points) <= noise, np.abs(function.at(0.0) - values), 0)
        changes = np.where(np.isnan(changes), at_zero, changes)
    return np.fmax.reduce(changes, initial=0) + noise_of(function, points, values)


def check_promise(spectrum: tuple[float, float] | None, points: np.ndarray, noise: float) -> None:
    """Raise a ValueError if `points` refute the interval that the caller gave as `spectrum`.

    The points must lie between the extreme eigenvalues of A, up to `noise`.
    """
    if spectrum is None:
        return
    (low, high), least, greatest = spectrum, points.min(), points.max()
    if max(low - least, greatest - high) > noise + 1e-9 * max(abs(low), abs(high)):
        evidence = f"the eigenvalues of A span at least [{least:.12g}, {greatest:.12g}]"
        raise ValueError(broken_promise(spectrum, evidence))


def scipy_function(function: Function, matrix: np.ndarray, hermitian: bool) -> np.ndarray:
    """f(matrix), unchecked, and real if both f and the matrix are.

    A Hermitian matrix is diagonalised. Any other takes the function's own dense algorithm or the
    Schur-Parlett method, and then the result may be wrong, or NaN.
    """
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
    """f(matrix) by the Schur-Parlett method. ``disp=False`` keeps scipy from printing warnings."""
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
    """Some columns of f(B) for a principal submatrix B of A, and a bound on each entry's error.

    Let p be the polynomial of this `degree` for function number `index` of `approximation`, and
    e = ``approximation.error(degree)``. Let B contain the delta set of an entry (i, j), which holds
    the indices on all walks of at most `degree` steps from i to j in the graph of A. Then p(B) and
    p(A) agree in that entry. So any computed X satisfies

        |X_ij - f(A)_ij| <= |X_ij - p(B)_ij| + e.

    The exact f(B) is within e of p(B). If X is not, the dense algorithm has failed and p(B) is
    returned instead. The error is thus at most 2e, as in the theorem of the paper (Hamadi,
    Mahdavi-Amiri and Schweitzer, 2024).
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
