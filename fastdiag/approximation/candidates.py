"""The paper's appendix: degrees worth trying, from Faber series on shrunk circles."""

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation import bounds, ritz
from fastdiag.approximation.enclosure import Enclosure
from fastdiag.core.limits import EPS
from fastdiag.matrix.base import Matrix
from fastdiag.matrix.stored import stored_matrix
from fastdiag.scalar.function import Function

_SHRINK_RATIOS = np.arange(5, 101) / 100  # the paper's
_GRIDS = (128, 1024, 8192)  # nodes of the trapezoidal rule
_LAST_RUNG = 2048


def candidate_degrees(
    matrix: Matrix, function: Function, accuracy: float, *, eigenvalues: bool = False
) -> list[int]:
    """Increasing degrees, from 1 up, of which one should approximate f(A) to `accuracy`.

    Each is the degree that suffices on one shrunk circle; none is proven. Where the full circle
    gives no degree, because f is singular or overflows on it or because there is no circle, the
    list goes on in steps of a half. `eigenvalues` is as for `enclosing_circle`.
    """
    if not matrix.has_entries and not matrix.hermitian:
        return _with_ladder([1])
    center, radius = enclosing_circle(matrix, eigenvalues=eigenvalues)
    radii = np.array(
        [
            shrunk
            for shrunk in max(radius, 1e-290) * _SHRINK_RATIOS
            if Enclosure(center, shrunk, 0.0, False, shrunk).singularity(function) is None
        ]
    )
    degrees = np.zeros(len(radii), dtype=int)
    for size in _GRIDS:
        unknown = degrees == 0
        if unknown.any():
            degrees[unknown] = _degrees(function, center, radii[unknown], accuracy, size)
    found = np.unique(degrees[degrees > 0]).tolist()
    complete = len(radii) == len(_SHRINK_RATIOS) and degrees[-1]
    return found if complete else _with_ladder(found or [1])


def enclosing_circle(matrix: Matrix, *, eigenvalues: bool = False) -> tuple[complex, float]:
    """The center and radius of a circle around the numerical range.

    It passes through the corners of the box that the spectra of the Hermitian and the
    skew-Hermitian part span. Their ends come from Gershgorin's theorem, or from Lanczos if
    `eigenvalues` is true or A is a Hermitian operator.
    """
    if not matrix.has_entries:
        box = [_extreme_eigenvalues(matrix), (0.0, 0.0)]
    elif matrix.hermitian:
        stored = matrix.surrogate
        box = [_extreme_eigenvalues(stored) if eigenvalues else stored.survey.gershgorin, (0, 0)]
    elif eigenvalues:
        csr = matrix.surrogate.csr
        parts = (csr + csr.conj().T) / 2, (csr - csr.conj().T) / 2j
        box = [_extreme_eigenvalues(stored_matrix(sp.csr_array(part))) for part in parts]
    else:
        box = bounds.numerical_box(matrix.surrogate)
    (left, right), (bottom, top) = box
    return complex(left + right, bottom + top) / 2, float(np.hypot(right - left, top - bottom)) / 2


def _extreme_eigenvalues(matrix: Matrix) -> tuple[float, float]:
    return ritz.estimated_interval(matrix, (), np.inf)


def _degrees(
    function: Function, center: complex, radii: np.ndarray, accuracy: float, size: int
) -> np.ndarray:
    """For each circle the least degree whose Faber tail is below half the accuracy, or 0.

    0 says that the trapezoidal rule on `size` nodes does not resolve f, or that f is not analytic
    inside: a pole shows in the upper half of the transform, and |z| in the mean.
    """
    try:
        values = function(center + np.outer(radii, np.exp(2j * np.pi * np.arange(size) / size)))
    except TypeError:  # a callable that takes only real numbers
        return np.zeros(len(radii), dtype=int)
    finite = np.isfinite(values).all(axis=1)
    values = np.where(finite[:, None], values, 0) / size
    sizes = np.abs(np.fft.fft(values))
    # A sample is off by the rounding of f, and by that of its argument times the slope.
    rise = size * np.abs(np.diff(values)).max(axis=1) / (2 * np.pi)
    noise = 4 * EPS * size * (np.abs(values).max(axis=1) + rise + rise / radii * abs(center))
    sizes[sizes <= noise[:, None]] = 0
    tails = np.cumsum(sizes[:, :0:-1], axis=1)[:, ::-1]
    enough = tails[:, : size // 2] <= accuracy / 2
    analytic = np.abs(values.sum(axis=1) - function(center)) <= accuracy + noise
    return np.where(finite & analytic & enough[:, -1], np.maximum(enough.argmax(axis=1), 1), 0)


def _with_ladder(degrees: list[int]) -> list[int]:
    while degrees[-1] < _LAST_RUNG:
        degrees.append(degrees[-1] + (degrees[-1] + 1) // 2)
    return degrees
