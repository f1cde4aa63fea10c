"""`Approximation.error` covers the true error of p_k(A), at every degree."""

import math

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from fastdiag.approximation import fitting
from fastdiag.approximation.dense import checked_function
from fastdiag.core import finish
from fastdiag.functions import exp, fermi, resolvent
from fastdiag.matrix.stored import stored_matrix
from fastdiag.scalar.named import as_function
from fastdiag.spectrum import gershgorin
from fastdiag.spectrum.intervals import Intervals


def fitted(A, *functions):
    functions = [as_function(f) for f in functions]
    fitter = fitting.Fitter(Intervals(stored_matrix(A), functions), paired=True)
    return finish(fitter.fit(lambda norm: np.full(len(functions), 1e-6), 1, proven=False))


def assert_covers(approximation, A, exact):
    last = approximation.degree_for(0.0)
    for degree in {0, 1, 2, last // 4, last // 2, last, last + 50}:
        polynomial = approximation.times(A, np.identity(len(A)), degree)[0]
        error = np.linalg.norm(np.array(polynomial - exact, complex), approximation.enclosure.norm)
        assert error <= approximation.error(degree)[0]


def exponential(A):
    """Taylor's series with squaring, in extended precision."""
    term = total = np.identity(len(A), np.clongdouble)
    for k in range(1, 25):
        term = term @ A / (16 * k)
        total = total + term
    return np.linalg.matrix_power(total, 16)


@given(
    st.integers(0, 999),
    st.sampled_from(["exp", "log", "invsqrt", "cos", exp(-30), exp(9j), fermi(3, 9), np.tanh]),
)
def test_hermitian_matrix(seed, f):
    # The basis and the eigenvalues are short binary fractions, so A holds no rounding.
    basis = scipy.linalg.hadamard(16) / 4
    eigenvalues = np.random.default_rng(seed).integers(8, 400, 16) / 64
    A = (basis * eigenvalues) @ basis.T
    assert_covers(fitted(A, f), A, (basis * as_function(f)(eigenvalues)) @ basis.T)


@pytest.mark.slow
@given(st.integers(0, 999), st.sampled_from(["full", "triangular", "generator", "skew", "complex"]))
def test_matrix_far_from_normal_on_every_enclosure(seed, kind):
    G, H = np.random.default_rng(seed).standard_normal((2, 7, 7))
    A = {
        "full": G,
        "triangular": 2 * np.triu(G, 1) + np.identity(7),
        "generator": np.abs(G) - np.diag(np.abs(G).sum(axis=1)),
        "skew": G - G.T,
        "complex": G + 1j * np.triu(H) + 3j * np.identity(7),
    }[kind]
    matrix, exact = stored_matrix(A), exponential(A)
    for enclosure in gershgorin.planar_enclosures(matrix):
        approximation = finish(fitting.approximation_on(matrix, [exp()], enclosure))
        assert approximation.error_kind == "bound"
        assert_covers(approximation, A, exact)


def test_jordan_block_near_a_pole():
    A = np.eye(30, k=1)
    exact = sum(np.eye(30, k=k) / 1.125 ** (k + 1) for k in range(30))
    assert_covers(fitted(A, resolvent(1.125)), A, exact)


def test_large_shift_does_not_hide_rounding():
    A = np.array([[1e6, 1.0], [1.0, 1e6]])
    even, odd = math.cos(1e6) * math.cos(1), -math.sin(1e6) * math.sin(1)
    assert_covers(fitted(A, "cos"), A, np.array([[even, odd], [odd, even]]))


def test_degree_is_the_least_that_serves_all_functions():
    approximation = fitted(np.array([[3.0, 1.0], [1.0, 3.0]]), "exp", "log")
    for accuracy in 1e-2, 1e-6, 1e-10:
        degree = approximation.degree_for(accuracy)
        assert approximation.error(degree).max() <= accuracy < approximation.error(degree - 1).max()
    assert approximation.degree_for(0.0) <= approximation.last_degree


@pytest.mark.parametrize(
    ("f", "kind"), [("exp", "bound"), ("log", "estimate"), (lambda x: np.abs(x - 1), "estimate")]
)
def test_bound_needs_a_proven_enclosure_and_a_smooth_function(f, kind):
    A = 2 * np.identity(20) - np.eye(20, k=1) - np.eye(20, k=-1)
    assert fitted(A, f).error_kind == kind


def test_check_replaces_a_wrong_result_of_scipy():
    A, function = np.array([[2.0, 1.0], [0.0, 2.0]]), as_function(lambda x: np.exp(x))
    values, errors = checked_function(function, A, False, fitted(A, function), 20, np.arange(2))
    assert (np.abs(values - math.exp(2) * np.triu(np.ones((2, 2)))) <= errors).all()
    assert errors.max() < 1e-11
