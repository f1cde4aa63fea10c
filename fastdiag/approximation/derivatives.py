"""Derivatives from Faber series: of a caller's callable, and of the polynomial for any f.

On an ellipse of shape q and logarithmic capacity c that encloses the spectrum, f is expanded in its
Faber polynomials F_k. For q = 1 that is the Chebyshev series on an interval of length 4c.

The series is differentiated term by term. That amplifies its error, so the result comes with an
estimate from Markov's inequality, and is checked against short secants of f.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation.polynomial import Approximation
from fastdiag.approximation.series import Series, expand
from fastdiag.core import EPS, Unsuitable, finish, safety
from fastdiag.matrix.base import Matrix
from fastdiag.runtime import spread_out
from fastdiag.scalar.function import Function
from fastdiag.scalar.noise import noise
from fastdiag.spectrum import Enclosure

# Tuned: if f varies by less than this share of its size, rounding hides its derivative.
_VARIATION = 1e-2
_WIDENINGS = 40  # a cap on how often the enclosure is enlarged eightfold


def smooth_series(function: Function, enclosure: Enclosure) -> tuple[Enclosure, Series]:
    """An enclosure on which f varies enough to be differentiated, and the series of f on it.

    The given one is enlarged if it is too small, as for a multiple of I. Raises `Unsuitable` unless
    the series converges to rounding level.
    """
    series = finish(expand([function], enclosure))
    capacity = max(enclosure.capacity, 1e-12 * abs(enclosure.center), 1e-24)
    for _ in range(_WIDENINGS):
        sizes = np.abs(series.coefficients[0])
        if sizes[1:].sum() > _VARIATION * sizes[0]:
            break
        capacity *= 8
        wider = replace(enclosure, capacity=capacity)
        try:
            wider_series = finish(expand([function], wider))
        except Unsuitable:
            break
        if not wider_series.resolved[0] and not wider_series.flat[0]:
            break
        enclosure, series = wider, wider_series
    if not series.resolved[0]:
        symptom = "looks constant" if series.flat[0] else "has a kink, a jump or a branch point"
        raise Unsuitable(f"f = {function.name} {symptom} on {enclosure} that encloses the spectrum")
    return enclosure, series


def differentiated(
    function: Function, matrix: Matrix, enclosure: Enclosure
) -> tuple[Function, Approximation, float]:
    """The derivative p' of f's series, as a function and as a polynomial, and max |f' - p'|.

    That error is an estimate. On an interval of capacity c, Markov's inequality gives max
    |r'| <= d^2 max |r| / (2c) for a polynomial r of degree d. The remainder f - p is treated as if
    it had about the degree d of p:

        |f' - p'| <~ remainder / resolution,  with resolution = c / (d + 4)^2.

    If secants at diagonal entries of A or at the ends of the enclosure show a larger error, a
    multiple of that is added.
    """
    enclosure, series = smooth_series(function, enclosure)
    (coefficients,), degree = series.coefficients, series.coefficients.shape[1] - 1
    slopes = np.zeros(degree + 2, coefficients.dtype)
    for k in range(degree, 0, -1):  # F_k' = k (F_{k-1} + q F_{k-3} + ...)
        slopes[k - 1] = k * coefficients[k] + enclosure.q * slopes[k + 1]
    derived = Series.of(slopes[None, : max(degree, 1)] / enclosure.capacity)
    polynomial = Approximation(matrix, enclosure, derived)
    derivative = Function(
        function.name,
        lambda x: polynomial.times(sp.diags_array(x), np.ones(len(x)), degree)[0],
        dense=lambda B: polynomial.times(B, np.identity(len(B)), degree)[0],
    )
    resolution = enclosure.capacity / (degree + 4) ** 2
    ends = np.array(enclosure.ends) + 1j * enclosure.center.imag
    # Move the ends inwards, so that their secants stay inside.
    ends += [2e-4, -2e-4] * np.minimum(np.abs(ends), resolution)
    points = np.append(matrix.diagonal[spread_out(matrix.n, 256)], ends)
    markov = series.remainder[0] / resolution
    mismatch = _secant_error(function, derivative, points, resolution)
    error = markov + safety.SECANTS * mismatch if mismatch > markov else markov
    return derivative, polynomial, error


def _secant_error(
    function: Function, slope: Function, points: np.ndarray, resolution: float
) -> float:
    """The largest difference, beyond rounding, between the derivative `slope` and secants of f.

    A feature of f can be too small for any sample on a wide enclosure to show it, and still be
    steep.
    """
    steps = 1e-4 * np.minimum(np.abs(points), resolution)
    points = points if points.imag.any() else points.real
    ends = np.array([points - steps, points + steps])
    try:
        values, slopes = function(ends), slope(points)
    except TypeError:  # it raises beyond its domain
        return 0.0
    with np.errstate(all="ignore"):
        rounding = EPS * (np.abs(values) + np.abs(ends * slopes)) + noise(function, ends, values)
        gaps = np.abs((values[1] - values[0]) / (ends[1] - ends[0]) - slopes)
        significant = gaps > 1e-6 * np.abs(slopes).max() + 100 * rounding.max(axis=0) / steps
    return float(gaps.max(where=significant, initial=0))
