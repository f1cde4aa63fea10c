"""The sweep and the ball, which run the same recurrence."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import expm_multiply

import fastdiag as fd
from fastdiag.methods.sweep import method as sweep
from fastdiag.runtime import lanes
from oracles.dense import assert_covers, exponential, hermitian_function
from oracles.matrices import banded, few_diagonals, grid, grid_eigenvalues, random_graph

methods = pytest.mark.parametrize("method", ["sweep", "ball"])
CALLABLES = [
    lambda x: np.exp(-2j * x),
    np.tanh,
    lambda x: 1 / (1 + x**2),
    lambda x: np.cos(9 * x) + 2,
    lambda x: x**3 - x,
]


@pytest.fixture(scope="module", autouse=True)
def always_prune():
    """Small matrices would not pay for leaving out negligible offsets."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep, "_WORTH_TUNING", 0)
        patch.setattr(sweep, "_WORTH_COMPILING", 0)
        yield


@pytest.mark.slow
@methods
@given(few_diagonals(hermitian=True), st.sampled_from(CALLABLES), st.integers(2, 9))
def test_the_bound_covers_hermitian_matrices(method, A, f, digits):
    exact, options = hermitian_function(A, f), {"method": method, "atol": 10.0**-digits}
    size = max(np.abs(exact).max(), 1)
    for result, wanted in (
        (fd.trace(A, f, **options), np.trace(exact)),
        (fd.diagonal(A, f, **options), np.diag(exact)),
        (fd.funm(A, f, **options), exact),
    ):
        assert result.converged and result.error_kind == "bound"
        assert_covers(result, wanted, size * A.shape[0])


@pytest.mark.slow
@methods
@given(few_diagonals(), st.sampled_from([1, -2j]), st.integers(2, 9), st.integers(0, 99))
def test_the_bound_covers_any_matrix(method, A, t, digits, seed):
    exact, f = exponential(A, t), fd.functions.exp(t)
    options = {"method": method, "rtol": 10.0**-digits, "atol": 1e-9}
    rows, cols = np.random.default_rng(seed).integers(0, A.shape[0], (2, 20))
    assert_covers(fd.trace(A, f, **options), np.trace(exact))
    assert_covers(fd.entries(A, f, rows, cols, **options), exact[rows, cols])
    whole = fd.funm(A, f, **options)
    assert_covers(whole, exact)
    coo = whole.value.tocoo()
    assert (np.diff(coo.row.astype(np.int64) * A.shape[0] + coo.col) > 0).all() and coo.data.all()


@pytest.mark.slow
@methods
@given(few_diagonals(), st.integers(3, 8))
def test_a_polynomial_is_exact_at_its_degree(method, A, degree):
    exact = np.linalg.matrix_power(A.toarray(), 3) + 2 * np.eye(A.shape[0])
    result = fd.diagonal(A, lambda x: x**3 + 2, method=method, degree=degree)
    assert_covers(result, np.diag(exact))
    assert result.error < 1e-9


@methods
def test_many_chunks_agree_with_the_closed_form(method):
    result = fd.trace(grid(300, 310), "exp", method=method, rtol=1e-10)
    assert_covers(result, np.exp(grid_eigenvalues(300, 310)).sum())
    assert result.error_kind == "bound"


@methods
def test_large_neighbourhoods_outgrow_the_first_workspace(method):
    A = grid(15, 15, 15, disorder=1)
    rows = np.array([0, 1687, 3000])
    exact = expm_multiply(A, np.eye(15**3)[:, rows])
    result = fd.entries(A, "exp", *np.meshgrid(rows, np.arange(15**3)), method=method, rtol=1e-9)
    assert_covers(result, exact)


@pytest.mark.slow
@methods
def test_a_loose_tolerance_leaves_diagonals_out(method):
    A = grid(30, 30, disorder=1)
    loose = fd.funm(A, "exp", method=method, rtol=1e-4)
    everything = fd.funm(A, "exp", method=method, degree=loose.degree)
    assert loose.value.nnz < 0.9 * everything.value.nnz
    assert_covers(loose, exponential(A))


def operations(A, quantity=fd.diagonal, **options):
    return quantity(A, "exp", method="sweep", **options).info["operations_per_row"]


def test_a_constant_diagonal_halves_the_work():
    plain, disordered = grid(40, 40, shift=0.3), grid(40, 40, disorder=0.1)
    assert operations(plain, degree=16) < 0.7 * operations(disordered, degree=16)


def test_a_trace_uses_the_symmetry():
    A = grid(40, 40, disorder=1)
    assert operations(A, fd.trace, degree=16) < 0.75 * operations(A, degree=16)


def test_weak_diagonals_are_dropped_within_the_bound():
    A = grid(600, disorder=1) + 1e-5 * banded(600, [17, 61], hermitian=True)
    result = fd.diagonal(A, "exp", method="sweep", rtol=1e-7)
    assert result.info["operations_per_row"] < 0.2 * operations(A, degree=result.degree)
    assert_covers(result, np.diag(exponential(A)))


@pytest.mark.slow
@pytest.mark.parametrize("complex_values", [False, True])
def test_the_tile_width_of_another_machine_gives_the_same_bits(monkeypatch, complex_values):
    A, results = banded(211, [0, 1, 13], hermitian=True, complex_values=complex_values), []
    for doubles in 4, 8:
        monkeypatch.setattr(lanes, "register_doubles", lambda doubles=doubles: doubles)
        results.append(fd.diagonal(A, "exp", method="sweep").value)
    assert np.array_equal(*results)


@methods
@pytest.mark.parametrize("quantity", [fd.trace, fd.diagonal, fd.funm])
def test_a_false_promise_is_caught(method, quantity):
    A = grid(400).tolil()
    A[131, 131] = 6
    with pytest.raises(ValueError, match="spectrum=.* is wrong"):
        quantity(A, "exp", method=method, spectrum=(-2, 2), rtol=1e-10)


@methods
def test_a_true_promise_gives_a_bound_where_gershgorin_does_not(method):
    A = random_graph(150, 4) + 4.5 * sp.eye_array(150)
    low, high = np.linalg.eigvalsh(A.toarray())[[0, -1]]
    exact = np.diag(hermitian_function(A, np.log))
    for spectrum, kind in (None, "estimate"), ((low - 1e-9, high + 1e-9), "bound"):
        result = fd.diagonal(A, "log", method=method, spectrum=spectrum)
        assert result.error_kind == kind
        assert_covers(result, exact)
