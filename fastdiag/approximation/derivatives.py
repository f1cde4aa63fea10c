"""Derivatives from series: of a callable, and of the polynomial that stands in for any f."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation import fitting
from fastdiag.approximation.enclosure import Enclosure
from fastdiag.approximation.function import Function
from fastdiag.approximation.polynomial import Approximation
from fastdiag.approximation.series import Series, expand
from fastdiag.core.errors import Unsuitable
from fastdiag.matrix.base import Matrix

_VARIATION = 1e-2  # of f over its size; with less, the slope drowns in the rounding of the values
_WIDENINGS = 40


def smooth_series(function: Function, enclosure: Enclosure) -> tuple[Enclosure, Series]:
    """On an enclosure that is wide enough to show the slope, even if A is a multiple of I."""
    series = expand(function, enclosure)
    radius = max(enclosure.radius, 1e-12 * abs(enclosure.center), 1e-24)
    for _ in range(_WIDENINGS):
        sizes = np.abs(series.coefficients)
        if sizes[1:].sum() > _VARIATION * sizes[0]:
            break
        radius *= 8
        try:
            other = expand(function, wider := replace(enclosure, radius=radius))
        except Unsuitable:
            break
        if not other.resolved and not other.flat:
            break
        enclosure, series = wider, other
    if not series.resolved:
        seen = "looks constant" if series.flat else "has a kink, a jump or a branch point"
        raise Unsuitable(f"f = {function.name} {seen} on {enclosure} that encloses the spectrum")
    return enclosure, series


def differentiated(
    function: Function, matrix: Matrix, enclosure: Enclosure
) -> tuple[Function, Approximation, float]:
    """The derivative of f's series, as a function and as a polynomial, and its distance from f'.

    That is an estimate: Markov's inequality, as if the remainder had the degree of the series.
    """
    enclosure, series = smooth_series(function, enclosure)
    degree = len(series.coefficients) - 1
    slopes = np.zeros(degree + 2, series.coefficients.dtype)
    for k in range(degree, 0, -1):  # F_k' = k (F_k-1 + q F_k-3 + ...)
        slopes[k - 1] = k * series.coefficients[k] + enclosure.q * slopes[k + 1]
    derived = Series(slopes[: max(degree, 1)] / enclosure.radius, 0.0, True)
    polynomial = fitting.with_rounding(matrix, enclosure, [derived], False)
    slope = Function(
        function.name,
        lambda x: polynomial.times(sp.diags_array(x), np.ones(len(x)), degree)[0],
        dense=lambda B: polynomial.times(B, np.identity(len(B)), degree)[0],
    )
    return slope, polynomial, series.remainder * (degree + 4) ** 2 / enclosure.radius
