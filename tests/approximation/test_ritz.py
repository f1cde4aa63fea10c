"""Lanczos, and the interval that it estimates around a spectrum."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from fastdiag.approximation.ritz import estimated_interval, lanczos
from fastdiag.core.errors import Unsuitable
from fastdiag.matrix.stored import stored_matrix
from fastdiag.scalar.named import NAMED


def interval(eigenvalues, name, max_work=1e12):
    return estimated_interval(stored_matrix(sp.diags_array(eigenvalues)), [NAMED[name]], max_work)


def test_lanczos_tridiagonalises_a_complex_matrix():
    real, imaginary = np.random.default_rng(0).standard_normal((2, 30, 30))
    A = real + real.T + 1j * (imaginary - imaginary.T)
    steps = itertools.islice(lanczos(stored_matrix(A).multiply, np.ones(30, complex)), 8)
    basis, alphas, betas = map(np.array, zip(*steps, strict=True))
    wanted = np.diag(alphas) + np.diag(betas[:-1], 1) + np.diag(betas[:-1], -1)
    np.testing.assert_allclose(basis.conj() @ A @ basis.T, wanted, atol=1e-12)


@pytest.mark.parametrize(("diagonal", "steps"), [([0, 0], 1), ([3, 3], 1), ([1, 2, 1, 2], 2)])
def test_lanczos_ends_at_an_invariant_subspace(diagonal, steps):
    found = list(
        itertools.islice(
            lanczos(stored_matrix(np.diag(diagonal)).multiply, np.ones(len(diagonal))), 9
        )
    )
    assert len(found) == steps and found[-1][2] == 0


@settings(max_examples=40)
@given(
    st.integers(0, 999),
    st.sampled_from([1, 2, 5, 100, 3000]),
    st.sampled_from(["uniform", "normal", "lognormal", "standard_cauchy"]),
    st.sampled_from([1e-200, 1.0, 1e200]),
)
def test_interval_holds_the_spectrum_closely(seed, n, law, size):
    eigenvalues = size * getattr(np.random.default_rng(seed), law)(size=n)
    low, high = interval(eigenvalues, "exp")
    assert low <= eigenvalues.min() and eigenvalues.max() <= high
    assert high - low <= 1.05 * np.ptp(eigenvalues) + 1e-12 * size


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "eigenvalues",
    [np.linspace(1e-4, 1, 2000), np.geomspace(1e-4, 1, 2000), np.r_[1e-9, np.linspace(1, 2, 999)]],
)
def test_interval_keeps_clear_of_a_pole(sign, eigenvalues):
    near, far = sorted(sign * end for end in interval(sign * eigenvalues, "inv"))
    assert eigenvalues[0] / 3 <= near <= eigenvalues[0] and far >= eigenvalues[-1]


def test_interval_may_end_at_a_finite_branch_point():
    assert interval(np.linspace(0, 1, 500), "sqrt")[0] == 0


@pytest.mark.parametrize(("least", "name"), [(-0.1, "sqrt"), (-1e-3, "log"), (0.0, "log")])
def test_matrix_that_is_not_definite_is_named(least, name):
    with pytest.raises(ValueError, match="not positive definite"):
        interval(np.r_[least, np.linspace(0.1, 1, 500)], name)


def test_estimate_gives_up_at_its_cap_on_work():
    with pytest.raises(Unsuitable, match="cost too much"):
        interval(np.linspace(1, 2, 500), "inv", max_work=1e5)
    with pytest.raises(Unsuitable, match="pass spectrum"):
        interval(np.geomspace(1e-9, 1, 500), "inv", max_work=3e7)
