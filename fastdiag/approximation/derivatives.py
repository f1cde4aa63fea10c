"""Derivatives from series: of a callable, and of the polynomial that stands in for any f."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation.polynomial import Approximation
from fastdiag.approximation.series import Series, expand
from fastdiag.core import EPS, Unsuitable, finish
from fastdiag.matrix.base import Matrix
from fastdiag.runtime.execution import spread_out
from fastdiag.scalar.function import Function
from fastdiag.scalar.noise import noise
from fastdiag.spectrum.enclosure import Enclosure

_VARIATION = 1e-2  # of f over its size; with less, the slope drowns in the rounding of the values
_WIDENINGS = 40


def smooth_series(function: Function, enclosure: Enclosure) -> tuple[Enclosure, Series]:
    """On an enclosure that is wide enough to show the slope, even if A is a multiple of I."""
    series = finish(expand([function], enclosure))
    radius = max(enclosure.capacity, 1e-12 * abs(enclosure.center), 1e-24)
    for _ in range(_WIDENINGS):
        sizes = np.abs(series.coefficients[0])
        if sizes[1:].sum() > _VARIATION * sizes[0]:
            break
        radius *= 8
        try:
            other = finish(expand([function], wider := replace(enclosure, capacity=radius)))
        except Unsuitable:
            break
        if not other.resolved[0] and not other.flat[0]:
            break
        enclosure, series = wider, other
    if not series.resolved[0]:
        seen = "looks constant" if series.flat[0] else "has a kink, a jump or a branch point"
        raise Unsuitable(f"f = {function.name} {seen} on {enclosure} that encloses the spectrum")
    return enclosure, series


def differentiated(
    function: Function, matrix: Matrix, enclosure: Enclosure
) -> tuple[Function, Approximation, float]:
    """The derivative of f's series, as a function and as a polynomial, and its distance from f'.

    That is an estimate: Markov's inequality, as if the remainder had the degree of the series,
    and what it misses at the diagonal of A and at the ends of the enclosure.
    """
    enclosure, series = smooth_series(function, enclosure)
    (coefficients,), degree = series.coefficients, series.coefficients.shape[1] - 1
    slopes = np.zeros(degree + 2, coefficients.dtype)
    for k in range(degree, 0, -1):  # F_k' = k (F_k-1 + q F_k-3 + ...)
        slopes[k - 1] = k * coefficients[k] + enclosure.q * slopes[k + 1]
    derived = Series.of(slopes[None, : max(degree, 1)] / enclosure.capacity)
    polynomial = Approximation(matrix, enclosure, derived)
    slope = Function(
        function.name,
        lambda x: polynomial.times(sp.diags_array(x), np.ones(len(x)), degree)[0],
        dense=lambda B: polynomial.times(B, np.identity(len(B)), degree)[0],
    )
    detail = enclosure.capacity / (degree + 4) ** 2
    ends = np.array(enclosure.ends) + 1j * enclosure.center.imag
    ends += [2e-4, -2e-4] * np.minimum(np.abs(ends), detail)
    points, doubt = matrix.diagonal[spread_out(matrix.n, 256)], series.remainder[0] / detail
    missed = _missed(function, slope, np.append(points, ends), detail)
    return slope, polynomial, doubt + 4 * missed * (missed > doubt)


def _missed(function: Function, slope: Function, points: np.ndarray, detail: float) -> float:
    """How far short secants of f are from the slope. A feature can be too small for any sample
    of a wide enclosure to show it, and still be steep."""
    steps = 1e-4 * np.minimum(np.abs(points), detail)
    points = points if points.imag.any() else points.real
    ends = np.array([points - steps, points + steps])
    try:
        values, slopes = function(ends), slope(points)
    except TypeError:  # it raises beyond its domain
        return 0.0
    with np.errstate(all="ignore"):
        rounding = EPS * (np.abs(values) + np.abs(ends * slopes)) + noise(function, ends, values)
        gaps = np.abs((values[1] - values[0]) / (ends[1] - ends[0]) - slopes)
        seen = gaps > 1e-6 * np.abs(slopes).max() + 100 * rounding.max(axis=0) / steps
    return float(gaps.max(where=seen, initial=0))
