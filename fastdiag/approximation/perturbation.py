"""f of a small matrix of any kind, with an error estimate that needs no enclosure.

The same matrix in other bases, with its entries and f nudged by a rounding, meets other rounding
errors. The scatter of the results shows both how sensitive f(A) is and whether the algorithm has
failed. Orthonormal bases test the most. Diagonal ones keep zeros and small entries as they are, and
so show when a triangular or a graded matrix is far less sensitive than its norm suggests.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from fastdiag.approximation.dense import AN_EIGENVALUE, scipy_function
from fastdiag.core import safety
from fastdiag.core.limits import EPS
from fastdiag.runtime import execution, threads
from fastdiag.scalar.function import Function
from fastdiag.scalar.noise import noise as noise_of

_BASES = 3
_WORTH_THREADS = 150  # rows


def estimated_function(
    function: Function,
    array: np.ndarray,
    size: Callable[[np.ndarray], float],
    where: str,
    doubt: float = 0.0,
    entrywise: bool = False,
) -> tuple[np.ndarray, float]:
    """f(array) and the `size` of its error, or a ValueError that names the bad eigenvalue `where`.

    `doubt` is the norm of what the array may be off by, beyond rounding. With `entrywise`, each
    entry is good to a rounding of its own. The result is real if the array and f are.
    """
    order = np.argsort(-np.abs(array.diagonal()) * entrywise, kind="stable")
    if (np.diff(order) < 0).any():  # large rows first, and QR as a rule keeps small eigenvalues
        back = np.ix_(*[np.argsort(order)] * 2)
        whole, error = estimated_function(
            function, array[np.ix_(order, order)], lambda one: size(one[back]), where, doubt, True
        )
        return whole[back], error
    eigenvalues = np.linalg.eigvals(array).astype(complex)
    _require_defined(function, array, eigenvalues, where, doubt, entrywise)
    other_basis = _rescaled if entrywise else functools.partial(_rotated, doubt)

    def evaluated(number: int) -> np.ndarray:
        with np.errstate(all="ignore"), threads.serial_blas(), threads.limit(share):
            if not number:
                return scipy_function(function, array, False)
            return other_basis(function, array, np.random.default_rng(number))

    # A caller's f may not bear threads. The price has the memory for two.
    most = 2 if len(array) >= _WORTH_THREADS and function.named else 1
    share = max(threads.count() // most, 1)
    wholes = list(execution.on_threads(evaluated, [(k,) for k in range(_BASES + 1)], most))
    with np.errstate(all="ignore"):
        own, other = (np.max([size(one - wholes[at]) for one in wholes[1:]]) for at in (0, 1))
        # Its own basis is the best, unless the algorithm has failed in it. A stable one has not
        # just because the others agree: a tiny eigenvalue has few doubles to land on.
        trusted = own <= 4 * other or function.dense is not None and np.isfinite(own)
        whole, scatter = (wholes[0], own) if trusted else (wholes[1], other)
        error = safety.PERTURBED_BASES * (scatter + (len(array) + 16) * EPS * size(np.abs(whole)))
    if not np.isfinite(error):
        raise ValueError(
            f"f = {function.name} overflows, or lacks a derivative that it needs, at {where}"
        )
    if np.isrealobj(array) and _keeps_real(function, eigenvalues):
        return whole.real, float(error + size(whole.imag))
    return whole, float(error)


def distance_to_eigenvalue(array: np.ndarray, point: complex) -> float:
    """The norm of the least change to the array that makes `point` an eigenvalue."""
    return float(np.linalg.svd(array - point * np.identity(len(array)), compute_uv=False)[-1])


def _rotated(
    doubt: float, function: Function, array: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    # The nudge parts equal eigenvalues, on which scipy's `funm` fails in every basis alike.
    nudge = 2 * EPS * np.abs(array).max() + doubt / np.sqrt(len(array))
    basis = np.linalg.qr(rng.standard_normal(array.shape))[0]
    turned = basis.T @ array @ basis + nudge * rng.standard_normal(array.shape)
    return basis @ scipy_function(_nudged(function, rng), turned, False) @ basis.T


def _rescaled(function: Function, array: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    scales = rng.uniform(1, 2, len(array))
    ratios = scales / scales[:, None]
    nudged = array * ratios * (1 + 4 * EPS * rng.standard_normal(array.shape))
    if function.dense is None:
        nudged += np.diag(EPS * np.abs(array).max(axis=1) * rng.standard_normal(len(array)))
    return scipy_function(_nudged(function, rng), nudged, False) / ratios


def _nudged(function: Function, rng: np.random.Generator) -> Function:
    """Two values that are equal by rounding would give the same wrong slope in every basis."""

    def scalar(points: np.ndarray) -> np.ndarray:
        values = function(points) if function.named else _continued(function, points)
        size = EPS * np.abs(values) + noise_of(function, points, values) / 4
        return values + size * rng.standard_normal(values.shape)

    return dataclasses.replace(function, scalar=scalar, named=True)


def _continued(function: Function, points: np.ndarray) -> np.ndarray:
    """Close to the real axis, by Taylor's series from it. Rounding moves a defective eigenvalue
    off the axis, where a callable such as `abs` does not show its slope."""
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
    """Up to rounding. Singular values decide, since a defective one is computed far off.

    For changes to each entry relative to itself, Bauer's condition number takes their place.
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
    doubt: float,
    entrywise: bool,
) -> None:
    noise = (len(array) + 16) * EPS * np.linalg.norm(array, 1) + doubt
    for pole in function.poles:
        if _is_eigenvalue(array, pole, noise, entrywise):
            raise ValueError(
                f"f = {function.name} has a singularity at {pole:g}, which is {where} up to "
                "rounding" + ": A is singular" * (pole == 0 and where == AN_EIGENVALUE)
            )
    if entrywise and not _is_eigenvalue(array, 0.0, noise, entrywise):
        noise = 0.0
    elif entrywise and 0 in function.singular_points():  # no nudge would move a zero on a triangle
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
