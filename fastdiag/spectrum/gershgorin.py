"""Proven enclosures, from the magnitudes of the entries."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from fastdiag.core.limits import EPS
from fastdiag.matrix.base import StoredMatrix
from fastdiag.runtime import execution
from fastdiag.spectrum.enclosure import Enclosure
from fastdiag_kernels.matrix.perron import power_step

_POWER_STEPS = 32
_ENTRIES_PER_CHUNK = 2**18
_NARROWEST = 1e-290  # keeps 1 / radius finite for a multiple of the identity


def slack(matrix: StoredMatrix) -> float:
    """How far rounding may move a bound that is a sum over one row."""
    size = max(map(abs, matrix.survey.gershgorin))
    return max((matrix.survey.longest_row + 8) * EPS * size + matrix.defect, _NARROWEST)


def interval(matrix: StoredMatrix) -> tuple[float, float]:
    """Gershgorin's interval of a Hermitian matrix, with room for its rounding."""
    low, high = matrix.survey.gershgorin
    return low - slack(matrix), high + slack(matrix)


def scaled_interval(matrix: StoredMatrix) -> tuple[float, float]:
    """Gershgorin's interval for D^-1 A D, with D from power steps on the magnitudes."""
    top, main = perron_bound(matrix, 1.0), matrix.survey.main
    bottom = -perron_bound(matrix, -1.0) if main is None else 2 * main.real - top
    return bottom - 2 * slack(matrix), top + 2 * slack(matrix)


def perron_bound(
    matrix: StoredMatrix, sign: float, tolerance: float = 0.005, start: np.ndarray | None = None
) -> float:
    """A bound on the real parts of the eigenvalues of `sign` times A.

    Let M have that matrix's real diagonal, and the magnitudes of its other entries. By Collatz and
    Wielandt, the largest (M x)_i / x_i is such a bound for any positive x. Power steps lower it,
    until three gain less than `tolerance` times the width of Gershgorin's interval.
    """
    csr, width = matrix.csr, np.ptp(matrix.survey.gershgorin)
    # The shift keeps x positive, and damps the swing of a bipartite graph.
    shift = 0.05 * width - (sign * matrix.diagonal.real).min()
    x, image, bounds = (
        np.ones(matrix.n) if start is None else start,
        np.empty(matrix.n),
        [np.inf] * 4,
    )
    pieces = execution.ranges(matrix.n, csr.nnz // _ENTRIES_PER_CHUNK)
    with execution.crew() as each:
        while len(bounds) < _POWER_STEPS and not bounds[-4] - bounds[-1] <= tolerance * width:
            step = partial(power_step, (csr.indptr, csr.indices, csr.data), sign, shift, x, image)
            bound, largest = np.max(each(step, pieces), axis=0)
            bounds.append(min(bounds[-1], float(bound)))
            np.maximum(image / (largest or 1), 1e-100, out=x)
    return bounds[-1]


def planar_enclosures(matrix: StoredMatrix) -> list[Enclosure]:
    """Discs from induced norms, and ellipses around the numerical range, for any matrix."""
    diagonal, pad = matrix.margins.diagonal, 2 * slack(matrix)
    (left, right), (bottom, top) = numerical_box(matrix)
    center = _middle(left, right, bottom, top, matrix.is_complex)
    radii = {np.inf: matrix.margins.row, 1: matrix.margins.column}
    spread = max(float((np.abs(diagonal - center) + radius).max()) for radius in radii.values())
    pad += EPS * len(diagonal) ** 0.5 * spread  # a column may be longer than any row

    discs = []
    for norm, radius in radii.items():
        (west, east), (south, north) = _hull(diagonal.real, radius), _hull(diagonal.imag, radius)
        middle = _middle(west, east, south, north, matrix.is_complex)
        reach = float((np.abs(diagonal - middle) + radius).max()) + pad
        discs.append(Enclosure(middle, reach, 0.0, True, reach, norm))
    ellipses = _ellipses(center, (right - left) / 2 + pad, (top - bottom) / 2 + pad, spread)
    return [min(discs, key=lambda disc: disc.capacity), *ellipses]


def numerical_box(matrix: StoredMatrix) -> list[tuple[float, float]]:
    """Intervals around the spectra of the Hermitian and the skew-Hermitian part."""
    margins = matrix.margins
    parts = (
        (margins.diagonal.real, margins.hermitian_row),
        (margins.diagonal.imag, margins.skew_row),
    )
    return [_hull(*part) for part in parts]


def bounding_box(matrix: StoredMatrix) -> tuple[float, ...]:
    """How far the spectrum can go to the right, up, to the left and down."""
    margins = matrix.margins
    boxes = [
        [_hull(margins.diagonal.real, radii), _hull(margins.diagonal.imag, radii)]
        for radii in (margins.row, margins.column)
    ]
    ends = np.array([*boxes, numerical_box(matrix)])
    return (*ends[:, :, 1].min(axis=0), *-ends[:, :, 0].max(axis=0))


def parabola(csr: sp.csr_array) -> tuple[float, float, float]:
    """Numbers g, c and w such that x <= g - max(|y| - c, 0)^2 / w in the numerical range x + iy.

    Write A = H + iK with Hermitian H and K. For each real t, Gershgorin's theorem bounds x + ty
    by the row sums of |H + tK|. Split an entry k of K into the part a that has the phase of h and
    the rest b. Then |h + tk| <= |h| + |t a| + (t b)^2 / 2|h|, and the best t gives the parabola.
    """
    adjoint = csr.conj().T
    pattern = sp.coo_array(abs(csr) + abs(adjoint))
    rows, cols, n = pattern.row, pattern.col, csr.shape[0]
    entries, mirrors = csr[rows, cols], csr[cols, rows].conj()
    h, k = entries / 2 + mirrors / 2, (entries / 2 - mirrors / 2) / 1j
    curved = (np.abs(k) <= np.abs(h)) & (rows != cols)
    ratios = np.divide(k, h, out=np.zeros_like(k), where=curved)
    vertex = np.where(rows == cols, h.real, np.abs(h))
    linear = np.where(curved, np.abs(ratios.real * h), np.abs(k))
    sums = [np.bincount(rows, one, n).max() for one in (vertex, linear, ratios.imag**2 * abs(h))]
    return float(sums[0]), float(sums[1]), 2 * float(sums[2])


def _hull(centers: np.ndarray, radii: np.ndarray) -> tuple[float, float]:
    return float((centers - radii).min()), float((centers + radii).max())


def _middle(left: float, right: float, bottom: float, top: float, is_complex: bool) -> complex:
    return complex(left + right, bottom + top) / 2 if is_complex else (left + right) / 2


def _ellipses(center: complex, wide: float, tall: float, spread: float) -> list[Enclosure]:
    """Through the corners of a box: the one of least capacity, a rounder and a flatter one."""
    ellipses = []
    for stretch in 1.0, 0.4, 2.5:
        angle = np.arctan(stretch * np.cbrt(tall / wide))
        across, up = wide / np.cos(angle), tall / np.sin(angle)
        q = float((across - up) / (across + up))
        ellipses.append(Enclosure(center, float(across + up) / 2, q, True, spread))
    return ellipses
