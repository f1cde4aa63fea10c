"""Faber series against known coefficients, and against f at points on no grid."""

import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from fastdiag.approximation.series import Series, expand
from fastdiag.core import finish
from fastdiag.core.errors import Unsuitable
from fastdiag.functions import exp, fermi, resolvent
from fastdiag.scalar.named import as_function
from fastdiag.spectrum.enclosure import Enclosure

UNIT = Enclosure.interval(-1.0, 1.0, True, 1.0)


def series_of(function, enclosure):
    return Series._make(field[0] for field in finish(expand([function], enclosure)))


def misfit(series, f, points):
    """On [-1, 1], where F_k is 2 T_k. Cosines keep their accuracy at a high degree."""
    weights = 2 * series.coefficients
    weights[0] /= 2
    angles = np.arccos(np.longdouble(points))
    sums = [np.cos(angle * np.arange(len(weights))) @ weights for angle in angles]
    return np.abs(sums - as_function(f)(points)).max()


def test_coefficients_of_exp_are_bessel_functions_on_an_interval():
    series = series_of(exp(), UNIT)
    wanted = scipy.special.iv(np.arange(len(series.coefficients)), 1)
    np.testing.assert_allclose(series.coefficients, wanted, atol=1e-15)
    assert series.resolved and series.coefficients.dtype == float


def test_coefficients_on_a_disc_are_taylors():
    series = series_of(as_function("inv"), Enclosure(2.0, 1.0, 0.0, True, 1.0))
    wanted = 0.5 * (-0.5) ** np.arange(len(series.coefficients))
    np.testing.assert_allclose(series.coefficients, wanted, atol=1e-15)
    assert series.coefficients.dtype == float


@pytest.mark.parametrize(
    "f",
    [exp(40), exp(300j), fermi(0.1, 200), resolvent(1.001), resolvent(0.3 + 0.01j)]
    + [lambda x: np.cos(900 * x), lambda x: 1 / (1 + 2500 * x**2)],
)
def test_remainder_covers_a_smooth_function(f):
    series = series_of(as_function(f), UNIT)
    points = np.random.default_rng(0).uniform(-1, 1, 100)
    assert series.resolved
    assert misfit(series, f, points) <= series.remainder <= 1e-10 * abs(as_function(f)(1.0)) + 1e-9


@pytest.mark.parametrize("f", [lambda x: 0 * x, lambda x: 1])
def test_equal_samples_resolve_nothing(f):
    series = series_of(as_function(f), UNIT)
    assert series.flat and not series.resolved
    assert misfit(series, f, np.linspace(-1, 1, 9)) <= series.remainder < 1e-15


@pytest.mark.parametrize("degree", [8192, 16384])
def test_polynomial_that_is_constant_on_the_grid_is_seen(degree):
    def chebyshev(x):
        return np.cos(degree * np.arccos(np.clip(x, -1, 1)))

    series = series_of(as_function(chebyshev), UNIT)
    assert series.coefficients[degree] == pytest.approx(0.5, abs=1e-9)


@pytest.mark.parametrize("center", [0.0, 0.123, -0.777, 0.999])
def test_narrow_peak_is_seen(center):
    def peak(x):
        return 1 + np.exp(-(((x - center) / 2e-4) ** 2))

    series = series_of(as_function(peak), UNIT)
    assert misfit(series, peak, center + np.linspace(-4e-4, 4e-4, 9)) <= series.remainder < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("kink", [0.0, 0.3])
@pytest.mark.parametrize("shape", [np.abs, np.sign, lambda x: np.maximum(x, 0) ** 1.5])
def test_kinked_function_is_not_resolved(kink, shape):
    def f(x):
        return shape(x - kink)

    series = series_of(as_function(f), UNIT)
    assert not series.resolved
    assert misfit(series, f, kink + np.linspace(-1e-5, 1e-5, 9)) <= series.remainder


@given(st.floats(-0.9, 0.9), st.floats(0.1, 5), st.sampled_from([0.0, -3.0, 1 + 2j]))
def test_series_on_an_ellipse_holds_inside_it(q, radius, center):
    series = series_of(exp(), Enclosure(center, radius, q, True, radius))
    w = np.exp(1j * np.arange(20, dtype=np.longdouble)) * (1 + abs(q) ** 0.5) / 2
    k = np.arange(1, len(series.coefficients))[:, None]
    total = series.coefficients[0] + series.coefficients[1:] @ (w**k + (q / w) ** k)
    assert np.abs(total - np.exp(center + radius * (w + q / w))).max() <= series.remainder


@pytest.mark.parametrize(
    ("f", "words"),
    [
        ("inv", "singularity at 0"),
        ("sqrt", "singularity"),
        (lambda x: 1 / x, "not analytic"),
        (lambda x: np.exp(x) + 1e-9 / x, "not analytic"),
        (lambda x: np.sqrt(x), "not analytic"),
        (np.abs, "not analytic"),
        (exp(1000), "overflows"),
    ],
)
def test_disc_must_be_free_of_singularities(f, words):
    with pytest.raises(Unsuitable, match=words):
        series_of(as_function(f), Enclosure(0.5, 1.0, 0.0, True, 1.0))


def test_a_block_of_functions_gets_the_series_of_each():
    functions = [exp(300j), exp(), as_function(np.tanh), resolvent(1.001), fermi(0.1, 200), exp(2)]
    block = finish(expand(functions, UNIT))
    points = np.random.default_rng(0).uniform(-1, 1, 20)
    for function, *fields in zip(functions, *block, strict=True):
        assert misfit(Series(*fields), function, points) <= fields[1] < 1e-8
