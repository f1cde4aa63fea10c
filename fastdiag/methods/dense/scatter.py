"""f of a small matrix of any kind, with an error estimate that needs no enclosure.

The same matrix in other orthonormal bases meets other rounding errors. The scatter of the results
shows both how sensitive f(A) is and whether scipy's algorithm has failed.
"""

from collections.abc import Callable, Iterator

import numpy as np

from fastdiag.approximation.dense import scipy_function
from fastdiag.approximation.function import Function
from fastdiag.approximation.series import EPS
from fastdiag.methods.dense.reading import AN_EIGENVALUE

_BASES = 3
_SAFETY = 16  # empirical: the scatter of so few results may be small by chance


def estimated_function(
    function: Function, array: np.ndarray, size: Callable[[np.ndarray], float], where: str
) -> tuple[np.ndarray, float]:
    """f(array) and the `size` of its error, or a ValueError that names the bad eigenvalue `where`.

    The result is real if the array and f are.
    """
    eigenvalues = np.linalg.eigvals(array).astype(complex)
    _require_defined(function, array, eigenvalues, where)
    with np.errstate(all="ignore"):
        wholes = [scipy_function(function, array, False), *_in_other_bases(function, array)]
        own, other = (np.max([size(one - wholes[at]) for one in wholes[1:]]) for at in (0, 1))
        # Its own basis is the best, unless the others agree with each other and not with it.
        whole, scatter = (wholes[0], own) if own <= 4 * other else (wholes[1], other)
        error = _SAFETY * (scatter + (len(array) + 16) * EPS * size(np.abs(whole)))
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


def _in_other_bases(function: Function, array: np.ndarray) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    for _ in range(_BASES):
        basis = np.linalg.qr(rng.standard_normal(array.shape))[0]
        # The nudge parts equal eigenvalues, on which scipy's `funm` fails in every basis alike.
        nudge = 2 * EPS * np.abs(array).max() * rng.standard_normal(array.shape)
        yield basis @ scipy_function(function, basis.T @ array @ basis + nudge, False) @ basis.T


def _require_defined(
    function: Function, array: np.ndarray, eigenvalues: np.ndarray, where: str
) -> None:
    """Singular values decide, since a defective eigenvalue is computed far from where it is."""
    noise = (len(array) + 16) * EPS * np.linalg.norm(array, 1)
    for pole in function.poles:
        if distance_to_eigenvalue(array, pole) <= noise:
            raise ValueError(
                f"f = {function.name} has a singularity at {pole:g}, which is {where} up to "
                "rounding" + ": A is singular" * (pole == 0 and where == AN_EIGENVALUE)
            )
    left = eigenvalues[eigenvalues.real < -noise]
    if function.cut and len(left):
        nearest = left[np.argmin(np.abs(left.imag / left.real))].real
        if distance_to_eigenvalue(array, nearest) <= noise:
            cause = f"{where}; a negative eigenvalue leaves {function.name}(A) no principal value"
            raise ValueError(function.failure(nearest, np.nan, cause))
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
