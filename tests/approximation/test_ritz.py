"""Lanczos, and the interval that it estimates around a spectrum."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from fastdiag.core import finish
from fastdiag.core.errors import Unsuitable
from fastdiag.krylov import Arnoldi, Lanczos
from fastdiag.matrix.stored import stored_matrix
from fastdiag.scalar.named import NAMED
from fastdiag.spectrum.ritz import estimated_ends


def interval(eigenvalues, name, max_work=1e12):
    matrix = stored_matrix(sp.diags_array(eigenvalues))
    return finish(estimated_ends(matrix, [NAMED[name]], max_work, 1))


def test_lanczos_tridiagonalises_a_complex_matrix():
    real, imaginary = np.random.default_rng(0).standard_normal((2, 30, 30))
    A = real + real.T + 1j * (imaginary - imaginary.T)
    lanczos = Lanczos(A.dot, np.ones(30, complex))
    basis, betas = np.array([lanczos.step() for _ in range(8)]), lanczos.betas[:-1]
    wanted = np.diag(lanczos.alphas) + np.diag(betas, 1) + np.diag(betas, -1)
    np.testing.assert_allclose(basis.conj() @ A @ basis.T, wanted, atol=1e-12)


def test_arnoldi_goes_on_beyond_an_invariant_subspace():
    generator = np.random.default_rng(0)
    A = np.kron(np.identity(2), generator.standard_normal((5, 5)))
    arnoldi = Arnoldi(A.dot, np.eye(10)[0], 8)
    arnoldi.extend(8)
    assert arnoldi.steps == 5
    arnoldi.restart(generator.standard_normal(10))
    arnoldi.extend(8)
    basis = arnoldi.basis[:9].T
    np.testing.assert_allclose(basis.T @ basis, np.identity(9), atol=1e-12)
    np.testing.assert_allclose(A @ basis[:, :8], basis @ arnoldi.hessenberg, atol=1e-12)


@pytest.mark.parametrize(("diagonal", "steps"), [([0, 0], 1), ([3, 3], 1), ([1, 2, 1, 2], 2)])
def test_lanczos_ends_at_an_invariant_subspace(diagonal, steps):
    lanczos = Lanczos(np.diag(diagonal).dot, np.ones(len(diagonal)))
    assert lanczos.extend(9) == steps and lanczos.betas[-1] == 0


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
