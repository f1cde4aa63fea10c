"""Named functions, the lookup of f, and callables that misbehave."""

import cmath
import math
import pickle

import numpy as np
import pytest

from fastdiag.approximation.dense import at_eigenvalues, scipy_function
from fastdiag.functions import exp, fermi, power, resolvent
from fastdiag.scalar.named import NAMED, as_function

FORMULAS = [
    ("exp", cmath.exp),
    ("log", cmath.log),
    ("sqrt", cmath.sqrt),
    ("invsqrt", lambda x: x**-0.5),
    ("inv", lambda x: 1 / x),
    ("cos", cmath.cos),
    ("sin", cmath.sin),
    ("entropy", lambda x: -x * cmath.log(x)),
    (exp(-2j), lambda x: cmath.exp(-2j * x)),
    (power(1.5), lambda x: x**1.5),
    (power(-2), lambda x: x**-2),
    (resolvent(1j), lambda x: 1 / (1j - x)),
    (fermi(1, 3), lambda x: 1 / (1 + cmath.exp(3 * (x - 1)))),
]


@pytest.mark.parametrize(("f", "formula"), FORMULAS)
def test_values_follow_the_formula(f, formula):
    for points in [0.25, 1, 3], [0.5 + 1j, 2 - 0.5j]:
        np.testing.assert_allclose(as_function(f)(points), [*map(formula, points)], atol=1e-14)


@pytest.mark.parametrize(("f", "formula"), FORMULAS)
def test_matrix_function_agrees_with_the_scalar_one(f, formula):
    low, high = formula(0.5), formula(2.0)
    whole = scipy_function(as_function(f), np.array([[0.5, 3.0], [0.0, 2.0]]), hermitian=False)
    np.testing.assert_allclose(whole, [[low, 2 * (high - low)], [0, high]], atol=1e-13)
    assert np.iscomplexobj(whole) == bool(complex(low).imag)


@pytest.mark.parametrize(("f", "formula"), FORMULAS)
def test_singular_points_are_declared(f, formula):
    function = as_function(f)
    assert function.cut == np.isnan(function(-1.0))
    assert (0 in function.poles) == np.isinf(function(0.0))
    for pole in function.poles:
        assert abs(function(pole + 1e-12)) > 25


def test_matrix_exponential_is_accurate_to_rounding():
    for t in np.linspace(0.1, 20, 100):
        whole = scipy_function(exp(t), np.array([[0.5, 0.25], [1.0, 0.5]]), hermitian=False)
        assert whole[0, 0] == pytest.approx((math.exp(t) + 1) / 2, rel=5e-14, abs=0)


def test_limits_are_taken():
    assert NAMED["entropy"](0.0) == 0
    assert fermi(0, 1e6)([-1.0, 1.0]).tolist() == [1, 0]


def test_ufuncs_are_recognised():
    assert as_function(np.log) is NAMED["log"]
    assert as_function(np.log2).cut and as_function(exp).name == "exp"
    assert not as_function(np.tanh).named


@pytest.mark.parametrize(
    ("make", "kind", "words"),
    [
        (lambda: as_function("expm"), ValueError, "use one of exp"),
        (lambda: as_function(3), TypeError, "callable"),
        (lambda: exp(np.inf), ValueError, "t must be finite"),
        (lambda: power(1j), TypeError, "p must be a real number"),
        (lambda: resolvent("0"), TypeError, "z must be a number"),
    ],
)
def test_bad_argument_is_named(make, kind, words):
    with pytest.raises(kind, match=words):
        make()


@pytest.mark.parametrize(
    "f",
    [math.exp, np.sum, np.min, np.linalg.norm, np.diff, np.diag, str, power]
    + [lambda x: None, lambda x: x if x > 0 else 0, lambda: 1],
)
def test_callable_must_map_elementwise(f):
    with pytest.raises(TypeError, match="elementwise"):
        as_function(f)([1.0, 2.0, 3.0])


def test_constant_and_boolean_callables_give_floats():
    assert as_function(lambda x: 2)(np.arange(6).reshape(2, 3)).tolist() == [[2.0] * 3] * 2
    assert as_function(lambda x: x > 0)([-1, 1]).dtype == float


def test_masked_values_are_not_finite():
    with pytest.raises(ValueError, match="NaN.*at -1"):
        as_function(np.ma.log).finite(np.array([1.0, -1.0]), "here")


def test_callable_cannot_change_the_points():
    points = np.ones(3)
    as_function(lambda x: np.exp(x, out=x))(points)
    assert (points == 1).all()


def test_lambda_survives_pickling():
    assert pickle.loads(pickle.dumps(as_function(lambda x: 3 * x)))(2.0) == 6


@pytest.mark.parametrize("f", ["sqrt", "entropy", lambda x: np.sqrt(x)])
def test_rounding_below_zero_is_forgiven(f):
    function = as_function(f)
    assert at_eigenvalues(function, np.array([-1e-16, 1.0]), 1e-15, "here")[0] == 0
    with pytest.raises(ValueError, match="not finite at -1e-14"):
        at_eigenvalues(function, np.array([-1e-14, 1.0]), 1e-15, "here")
