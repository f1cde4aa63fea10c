"""Matrices that need matching, blocks, delayed pivots or a measured error."""

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import fastdiag as fd
from fastdiag.runtime import threads
from fastdiag_kernels.frontal import layout
from oracles.dense import assert_covers, inverse
from oracles.matrices import grid, grid_eigenvalues, laplacian, random_graph

HARD = ["west0479", "rajat19", "hangGlider_2", "reorientation_1", "bayer10"]


def band(values, n):
    return sp.diags_array(list(values.values()), offsets=list(values), shape=(n, n)).tocsr()


def assert_log_modulus(A, exact, sign=1):
    found, result = fd.slogdet(A)
    assert result.converged and found == sign
    assert_covers(result, exact)
    return result


@pytest.mark.parametrize("n", [60, 5000])
@pytest.mark.parametrize("above", [-2.0, -1e3])
def test_a_triangular_matrix_with_a_huge_inverse_has_determinant_1(n, above):
    assert assert_log_modulus(band({0: 1.0, 1: above}, n), 0.0).info["fill"] == 2 * n


@pytest.mark.parametrize("n", [60, 3000])
def test_one_way_hopping_has_a_well_determined_determinant_and_diagonal(n):
    """It is similar to a well-conditioned symmetric chain, by a scaling of 4^n."""
    A, eigenvalues = band({-1: -0.25, 0: 2.5, 1: -4.0}, n), grid_eigenvalues(n, shift=2.5)
    assert_log_modulus(A, np.log(eigenvalues).sum())
    result = fd.trace(A, "inv", method="direct")
    assert result.converged
    assert_covers(result, (1 / eigenvalues).sum())


def test_multiple_shooting_on_which_partial_pivoting_grows_exponentially():
    flow, steps = scipy.linalg.expm(0.3 * np.array([[-1 / 6, 1], [1, -1 / 6]])), 200
    A = sp.lil_array(sp.eye_array(2 * steps + 2) - sp.kron(sp.eye_array(steps + 1, k=-1), flow))
    A[0, 2 * steps] = A[1, 2 * steps + 1] = 1
    exact = np.log(scipy.linalg.svdvals(A.toarray())).sum()
    for matrix in A, fd.factor(A, order=np.arange(2 * steps + 2)):
        assert fd.slogdet(matrix)[1].value == pytest.approx(exact, rel=1e-12)


def test_a_saddle_point_on_a_tree_has_the_determinant_n():
    n, k = 5000, np.arange(4999)
    parent = np.maximum(0, k + 1 - np.random.default_rng(2).integers(1, 50, n - 1))
    J = sp.csr_array((np.repeat([1.0, -1.0], n - 1), (np.r_[k, k], np.r_[k + 1, parent])))
    A = sp.block_array([[sp.eye_array(n), J.T], [J, None]])
    assert_log_modulus(A, np.log(n), -1)
    assert fd.factor(A).inertia == (n - 1, 0, n)


def test_shuffled_rows_fill_no_more_than_rows_in_order():
    A, rows = grid(60, 60, shift=5.0), np.random.default_rng(0).permutation(3600)
    result, exact = fd.slogdet(A[rows])[1], np.log(grid_eigenvalues(60, 60, shift=5.0)).sum()
    assert_covers(result, exact)
    assert result.info["fill"] == 2 * fd.slogdet(A)[1].info["fill"]


def test_the_triangle_of_an_expander_has_no_fill():
    A = sp.csr_array(sp.tril(random_graph(3000, 6), -1) + 7 * sp.eye_array(3000))
    b, F = np.cos(np.arange(3000)), fd.factor(A)
    assert fd.slogdet(F)[1].info["fill"] == 6000
    np.testing.assert_allclose(A @ F.solve(b), b, atol=1e-13)
    assert_covers(fd.trace_product(F, "inv", A), 3000.0)


def test_a_tiny_diagonal_beside_a_hub_does_not_make_a_dense_front():
    A = sp.lil_array(1e-9 * sp.eye_array(2000))
    A[0, 1:] = A[1:, 0] = 1.0
    result = assert_log_modulus(A, 1999 * np.log(1e-9) + np.log(1999e9 - 1e-9), -1)
    assert result.info["fill"] < 20 * 2000


def test_a_form_is_measured_where_the_errors_of_its_entries_cancel():
    """An intercept with a vague prior is confounded with the mean of an intrinsic field."""
    L = laplacian(nx.grid_2d_graph(30, 30))
    X = sp.csr_array(sp.hstack([sp.eye_array(900), np.ones((900, 1))]))
    Q = sp.block_diag([L, [[2.0**-12]]]) + 16 * X.T @ X
    result = fd.quadratic_forms(fd.factor(Q), "inv", X)
    assert result.converged  # the field absorbs the intercept, so its prior has no effect
    assert_covers(result, np.diag(inverse(L + 16 * sp.eye_array(900))))


def test_a_count_of_eigenvalues_does_not_suffer_from_graded_rows():
    scales = sp.diags_array(2.0 ** np.random.default_rng(0).integers(-40, 40, 1640))
    result = fd.trace(scales @ grid(40, 41, shift=1.0) @ scales, fd.functions.step(0.0))
    exact = np.count_nonzero(grid_eigenvalues(40, 41, shift=1.0) < 0)
    assert (result.value, result.error, result.error_kind) == (exact, 0, "bound")


def test_the_memory_of_delayed_pivots_is_freed_with_the_factors(monkeypatch):
    freed = []

    def release(addresses, release_all=layout.release_all):
        freed.append(np.count_nonzero(addresses))
        release_all(addresses)

    monkeypatch.setattr(layout, "release_all", release)
    F = fd.factor(grid(30, 31))
    assert not any(freed)
    del F
    assert any(freed)


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_public_matrices_that_need_pivoting(shared, name):
    A = fd.load(shared / "hard" / f"{name}.mtx")
    n, lu = A.shape[0], splu(sp.csc_array(A))
    some = np.random.default_rng(0).permutation(n)[:50]
    units = 1.0 * (np.arange(n)[:, None] == some)
    columns = lu.solve(units).astype(np.longdouble)
    for _ in range(3):
        columns += lu.solve((units - A.astype(np.longdouble) @ columns).astype(float))
    result, diagonal = fd.slogdet(A)[1], fd.diagonal(A, "inv")
    assert result.converged and diagonal.converged
    assert result.value == pytest.approx(np.log(abs(lu.U.diagonal())).sum(), rel=1e-9)
    assert np.abs(diagonal.value[some] - columns[some, np.arange(50)]).max() <= diagonal.error
    assert (abs(fd.factor(A).solve(units) - columns).max(0) < 1e-7 * abs(columns).max(0)).all()


@pytest.mark.slow
@pytest.mark.parametrize("skew", [0.0, 0.5])
def test_large_fronts_with_delays_are_right_and_their_bits_do_not_depend_on_the_threads(skew):
    sides, rng = (22, 24, 18), np.random.default_rng(0)
    scales, order = 1 + skew * rng.random(9504), rng.permutation(9504)
    A = sp.csr_array(sp.diags_array(scales) @ grid(*sides) @ sp.diags_array(1 / scales))
    A, eigenvalues, found = A[order][:, order], grid_eigenvalues(*sides), []
    for count in 1, 2, 5:
        with threads.limit(count):
            F = fd.factor(A)
            result, total = fd.slogdet(F)[1], fd.trace_product(F, "inv", A)
            found.append((result.value, result.error, total.value, F.solve(np.ones((9504, 9)))))
    np.testing.assert_equal(found[1:], found[:2])
    assert_covers(result, np.log(abs(eigenvalues)).sum(), 1e6)
    assert_covers(total, 9504.0)
    np.testing.assert_allclose(A @ found[0][3], 1, atol=1e-9)
