"""f of a small matrix of any kind, with a statistical error estimate that needs no enclosure.

f is evaluated again on a few random similarity transformations of the matrix, with the entries and
the values of f perturbed at rounding level. The scatter of the results shows both how sensitive
f(A) is and whether the algorithm has failed. Orthogonal similarities give a normwise estimate and
test the most. Diagonal ones keep zeros and small entries as they are, and give a componentwise
estimate, which is far smaller for some triangular or graded matrices.

A function's `dense` form is a stable algorithm of its own, without which the Schur-Parlett method
serves. A *named* function is one of the library's, and not a caller's callable.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from fastdiag.approximation.dense import AN_EIGENVALUE, scipy_function
from fastdiag.core import EPS, safety
from fastdiag.runtime import execution, threads
from fastdiag.scalar.function import Function
from fastdiag.scalar.noise import noise as noise_of

_BASES = 3  # tuned: the number of perturbed evaluations
_WORTH_THREADS = 150  # tuned: from this order on, two evaluations run at once


def estimated_function(
    function: Function,
    array: np.ndarray,
    size: Callable[[np.ndarray], float],
    where: str,
    uncertainty: float = 0.0,
    entrywise: bool = False,
) -> tuple[np.ndarray, float]:
    """f(array) and an estimate of the `size` of its error. It is real if the array and f are.

        error = safety factor * (scatter of the results + (n + 16) eps size(|f(array)|))

    `uncertainty` is the norm of the error in the array itself, beyond rounding. With `entrywise`,
    each entry is instead taken to be exact up to a relative rounding error. Where f(array) does not
    exist, a ValueError names the bad eigenvalue and calls it `where`.
    """
    order = np.argsort(-np.abs(array.diagonal()), kind="stable")
    if entrywise and (np.diff(order) < 0).any():
        # With the large rows first, the QR algorithm usually keeps small eigenvalues accurate.
        back, ordered = np.ix_(*[np.argsort(order)] * 2), array[np.ix_(order, order)]
        result, error = estimated_function(
            function, ordered, lambda X: size(X[back]), where, uncertainty, True
        )
        return result[back], error
    eigenvalues = np.linalg.eigvals(array).astype(complex)
    _require_defined(function, array, eigenvalues, where, uncertainty, entrywise)
    perturbed = _rescaled if entrywise else functools.partial(_rotated, uncertainty)

    def evaluated(number: int) -> np.ndarray:
        with np.errstate(all="ignore"), threads.serial_blas(), threads.limit(threads_each):
            if not number:
                return scipy_function(function, array, False)
            return perturbed(function, array, np.random.default_rng(number))

    # A caller's f may not be thread-safe. The cost estimate allows memory for two evaluations.
    workers = 2 if len(array) >= _WORTH_THREADS and function.named else 1
    threads_each = max(threads.count() // workers, 1)
    results = list(execution.on_threads(evaluated, [(k,) for k in range(_BASES + 1)], workers))
    with np.errstate(all="ignore"):
        # The scatter of the perturbed results about the unperturbed one, and about their first.
        to_first, to_second = (np.max([size(X - Y) for X in results[1:]]) for Y in results[:2])
        # The unperturbed result is the best, unless it is an outlier. That of a stable algorithm is
        # kept even then: the others may agree by chance, as a tiny eigenvalue has few doubles to
        # land on.
        trusted = to_first <= 4 * to_second or function.dense is not None and np.isfinite(to_first)
        result, scatter = (results[0], to_first) if trusted else (results[1], to_second)
        error = safety.PERTURBED_BASES * (scatter + (len(array) + 16) * EPS * size(np.abs(result)))
    if not np.isfinite(error):
        raise ValueError(
            f"f = {function.name} overflows, or lacks a derivative that it needs, at {where}"
        )
    if np.isrealobj(array) and _keeps_real(function, eigenvalues):
        return result.real, float(error + size(result.imag))
    return result, float(error)


def distance_to_eigenvalue(array: np.ndarray, point: complex) -> float:
    """sigma_min(array - point I): the norm of the least change that makes `point` an eigenvalue."""
    return float(np.linalg.svd(array - point * np.identity(len(array)), compute_uv=False)[-1])


def _rotated(
    uncertainty: float, function: Function, array: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Q f(Q^T A Q + E) Q^T, for a random orthogonal Q and a small random E."""
    # The perturbation splits equal eigenvalues, on which scipy's `funm` fails in every basis alike.
    perturbation = 2 * EPS * np.abs(array).max() + uncertainty / np.sqrt(len(array))
    basis = np.linalg.qr(rng.standard_normal(array.shape))[0]
    rotated = basis.T @ array @ basis + perturbation * rng.standard_normal(array.shape)
    return basis @ scipy_function(_with_noise(function, rng), rotated, False) @ basis.T


def _rescaled(function: Function, array: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """D f(D^-1 A D + E) D^-1, for a random diagonal D and a componentwise small E."""
    scales = rng.uniform(1, 2, len(array))
    ratios = scales / scales[:, None]
    perturbed = array * ratios * (1 + 4 * EPS * rng.standard_normal(array.shape))
    if function.dense is None:
        perturbed += np.diag(EPS * np.abs(array).max(axis=1) * rng.standard_normal(len(array)))
    return scipy_function(_with_noise(function, rng), perturbed, False) / ratios


def _with_noise(function: Function, rng: np.random.Generator) -> Function:
    """f with a random error of rounding size in each value.

    Without it, two values that round to the same number would give the same wrong divided
    difference in every basis.
    """

    def scalar(points: np.ndarray) -> np.ndarray:
        values = function(points) if function.named else _continued(function, points)
        size = EPS * np.abs(values) + noise_of(function, points, values) / 4
        return values + size * rng.standard_normal(values.shape)

    return dataclasses.replace(function, scalar=scalar, named=True)


def _continued(function: Function, points: np.ndarray) -> np.ndarray:
    """f at `points`, continued from the real axis by Taylor's series where they are near it.

    Rounding moves a defective eigenvalue off the axis, where a callable such as `abs` is not
    analytic and does not show its derivative. Central differences give the derivatives.
    """
    values = function(points).copy()
    near = (points.imag != 0) & (np.abs(points.imag) < 1e-5 * np.abs(points))
    if near.any():
        with contextlib.suppress(TypeError):
            x, y = points.real[near], points.imag[near]
            below, at, above = function([x - y, x, x + y])
            series = 2 * at - (above + below) / 2 + 0.5j * (above - below)
            values = values.astype(complex)
            values[near] = np.where(np.isfinite(series), series, values[near])
    return values


def _is_eigenvalue(array: np.ndarray, point: complex, noise: float, entrywise: bool) -> bool:
    """Whether `point` is an eigenvalue of the array up to rounding.

    A defective eigenvalue is computed far from its true place, so the test is on A - point I.
    Normwise it is sigma_min <= noise. Componentwise it uses Bauer's condition number: (n + 16) eps
    rho(|(A - point I)^-1| |A|) >= 1.
    """
    if not entrywise:
        return distance_to_eigenvalue(array, point) <= noise
    try:
        inverse = np.linalg.inv(array - point * np.identity(len(array)))
        condition = np.abs(np.linalg.eigvals(np.abs(inverse) @ np.abs(array))).max()
    except np.linalg.LinAlgError:
        return True
    return bool((len(array) + 16) * EPS * condition >= 1)


def _require_defined(
    function: Function,
    array: np.ndarray,
    eigenvalues: np.ndarray,
    where: str,
    uncertainty: float,
    entrywise: bool,
) -> None:
    """Raise a ValueError if an eigenvalue is at a pole or on the cut, or f is not finite there."""
    noise = (len(array) + 16) * EPS * np.linalg.norm(array, 1) + uncertainty
    for pole in function.poles:
        if _is_eigenvalue(array, pole, noise, entrywise):
            cause = f"f = {function.name} has a singularity at {pole:g}, which is {where}"
            singular = ": A is singular" if pole == 0 and where == AN_EIGENVALUE else ""
            raise ValueError(f"{cause} up to rounding{singular}")
    if entrywise and not _is_eigenvalue(array, 0.0, noise, entrywise):
        noise = 0.0
    elif entrywise and 0 in function.singular_points():
        # No componentwise perturbation would move a zero eigenvalue of a triangular matrix.
        raise ValueError(f"f = {function.name} may lack a derivative that it needs at 0, {where}")
    left = eigenvalues[eigenvalues.real < -noise]
    if function.cut and len(left):
        nearest = left[np.argmin(np.abs(left.imag / left.real))].real
        if nearest in left or _is_eigenvalue(array, nearest, noise, entrywise):
            cause = f"{where}; a negative eigenvalue leaves {function.name}(A) no principal value"
            raise ValueError(function.failure(nearest, np.nan, cause))
    if entrywise and function.dense:  # its result shows an overflow better than the eigenvalues
        return
    on_axis = (eigenvalues.imag == 0) & (np.abs(eigenvalues) > noise) & np.isrealobj(array)
    function.finite(eigenvalues[on_axis].real, where)
    function.finite(eigenvalues, where)


def _keeps_real(function: Function, eigenvalues: np.ndarray) -> bool:
    """Whether f commutes with conjugation at and beside the eigenvalues of a real matrix."""
    points = np.append(eigenvalues, eigenvalues + 1e-3j * (np.abs(eigenvalues).max() or 1))
    values = function(points)
    with np.errstate(invalid="ignore"):
        mismatch = np.abs(function(points.conj()).conj() - values) > 8 * EPS * np.abs(values)
    return not mismatch.any() and function.is_real(eigenvalues[eigenvalues.imag == 0].real)
