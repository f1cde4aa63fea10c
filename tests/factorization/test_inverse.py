"""Determinants, solves and entries of the inverse, for each order and each kind of front."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import fastdiag as fd
from fastdiag.runtime import threads
from oracles.dense import assert_covers, inverse
from oracles.matrices import few_diagonals, grid, grid_eigenvalues, random_graph, shuffled

EPS = np.finfo(float).eps
MESH = nx.random_geometric_graph(500, 0.08, seed=0)
PATTERNS = {
    "band": grid(5, 60),
    "square": grid(27, 26),
    "cube": grid(8, 9, 7),
    "mesh": sp.csr_array(nx.to_scipy_sparse_array(MESH, dtype=float)),
    "small world": random_graph(400, 4),
    "hub": sp.csr_array(nx.to_scipy_sparse_array(nx.wheel_graph(300), dtype=float)),
    "pieces": shuffled(sp.block_diag([grid(12, 13), random_graph(90, 1), [[1.0]]], "csr")),
    "one wide front": sp.csr_array(np.ones((420, 420))),
}


def filled(pattern, kind):
    rng, n = np.random.default_rng(0), pattern.shape[0]
    A = sp.csr_array(pattern, dtype=complex if "complex" in kind else float, copy=True)
    A.data = rng.standard_normal(A.nnz) * (
        np.exp(7j * rng.random(A.nnz)) if "complex" in kind else 1
    )
    if "general" in kind:
        return sp.csr_array(A + sp.diags_array(rng.standard_normal(n)))
    A = A + A.conj().T
    if "indefinite" in kind:
        return sp.csr_array(A + sp.diags_array(rng.standard_normal(n)))
    A = A + (0.01 - np.linalg.eigvalsh(A.toarray())[0]) * sp.eye_array(n)
    return sp.csr_array(-A if "negative" in kind else A)


def assert_all_hold(A, f="inv", z=None, **options):
    rng, n = np.random.default_rng(1), A.shape[0]
    exact = inverse(A if z is None else z * np.identity(n) - A.toarray())
    near, few, many = sp.coo_array(A), rng.integers(n, size=(2, 3)), rng.integers(n, size=(2, n))
    b, B = (
        rng.standard_normal((n, 3)) * [1, 1j, 1e-3],
        sp.csr_array(np.eye(n) + np.eye(n, k=-1) / 2),
    )
    for call, arguments, expected in [
        (fd.trace, (), np.trace(exact)),
        (fd.diagonal, (), np.diag(exact)),
        (fd.entries, (near.row, near.col), exact[near.row, near.col]),
        (fd.entries, few, exact[tuple(few)]),
        (fd.entries, many, exact[tuple(many)]),
        (fd.entries, (0 * many[0], many[1]), exact[0, many[1]]),
        (fd.apply, (b,), exact @ b),
        (fd.apply, (b[:, 0].real,), exact @ b[:, 0].real),
        (fd.trace_product, (B,), (B @ exact).trace()),
        (fd.quadratic_forms, (B[:4],), np.diag(B[:4] @ exact @ B[:4].T)),
    ]:
        result = call(A, f, *arguments, method="direct", **options)
        assert_covers(result, expected, np.abs(exact).max() + np.abs(expected).max())
        assert result.converged


def assert_determinant(A, **options):
    (sign, result), exact = fd.slogdet(A, **options), np.linalg.slogdet(A.toarray())
    assert abs(result.value - exact[1]) <= result.error + 4 * A.shape[0] * EPS
    assert abs(sign - exact[0]) <= result.error + 4 * A.shape[0] * EPS
    assert np.iscomplexobj(sign) == (A.dtype.kind == "c") and result.converged


KINDS = ["definite", "negative", "indefinite", "general"]
KINDS += ["complex definite", "complex indefinite", "complex general"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("pattern", PATTERNS)
def test_inverse_and_determinant(pattern, kind):
    A = filled(PATTERNS[pattern], kind)
    assert_all_hold(A, rtol=1e-3)
    assert_determinant(A)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["indefinite", "complex indefinite", "general"])
@pytest.mark.parametrize("z", [0.5 + 0.01j, 0.3, 90.0])
@pytest.mark.parametrize("pattern", ["square", "mesh", "one wide front"])
def test_resolvent(pattern, z, kind):
    assert_all_hold(filled(PATTERNS[pattern], kind), fd.functions.resolvent(z), z, rtol=1e-4)


def saddle(side):
    K = grid(side, side, shift=4.0)
    B = sp.csr_array(sp.eye_array(side**2) - sp.eye_array(side**2, k=1))[::3]
    return sp.csr_array(sp.block_array([[K, B.T], [B, None]]))


WITHOUT_PIVOTS = {
    "saddle point": saddle(15),
    "shuffled saddle point": shuffled(saddle(15)),
    "bipartite": grid(16, 15),
    "long path": grid(300),
    "permutation": sp.csr_array(np.identity(200)[np.random.default_rng(0).permutation(200)]),
    "shuffled rows": grid(14, 14, shift=5.0)[np.random.default_rng(0).permutation(196)],
    "tiny diagonal": grid(16, 15, disorder=1e-13),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WITHOUT_PIVOTS)
def test_a_diagonal_of_zeros_needs_no_care_from_the_caller(name):
    assert_all_hold(WITHOUT_PIVOTS[name], atol=1e-6)
    assert_determinant(WITHOUT_PIVOTS[name], atol=1e-6)


@pytest.mark.slow
@given(few_diagonals(), st.sampled_from([0.3, 2.5, 1j]))
def test_small_matrices(A, shift):
    A = sp.csr_array(A + shift * sp.eye_array(A.shape[0]))
    if np.linalg.cond(A.toarray()) < 1e5:
        assert_all_hold(A, atol=1e-3)
        assert_determinant(A, atol=1e-6)


@pytest.mark.parametrize("symmetric", [True, False])
def test_graded_rows(symmetric):
    A, rng = grid(20, 21, shift=4.0), np.random.default_rng(0)
    left = 2.0 ** rng.integers(-60, 60, 420)
    right = left if symmetric else 2.0 ** rng.integers(-60, 60, 420)
    graded = sp.diags_array(left) @ A @ sp.diags_array(right)
    result = fd.diagonal(graded, "inv", method="direct")
    assert result.converged
    np.testing.assert_allclose(result.value, np.diag(inverse(A)) / left / right, rtol=1e-11)
    exact = np.log(grid_eigenvalues(20, 21, shift=4.0)).sum() + np.log(left * right).sum()
    assert_covers(fd.slogdet(graded)[1], exact, 1e4)


def test_a_chain_with_condition_1e8():
    n, shift = 200_000, 2.0**-25
    A, k = grid(n, shift=2 + shift), np.arange(1, n + 1)
    rate = 2 * np.arcsinh(np.sqrt(shift) / 2)
    result = fd.diagonal(A, "inv")
    assert result.converged and result.method == "direct"
    exact = np.sinh(k * rate) * np.sinh(k[::-1] * rate) / np.sinh(rate) / np.sinh((n + 1) * rate)
    assert_covers(result, exact)
    result = fd.logdet(A)
    assert result.converged
    assert_covers(result, np.log(np.sinh((n + 1) * rate) / np.sinh(rate)))


@pytest.mark.slow
def test_the_power_grid(shared):
    A = fd.load(shared / "matrices" / "1138_bus.mtx")
    result = fd.diagonal(A, "inv")
    assert result.converged and result.method == "direct"
    assert_covers(result, np.diag(inverse(A)))


def test_the_whole_inverse_and_a_list_of_functions():
    A = filled(grid(6, 7), "definite")
    assert_covers(fd.funm(A, "inv", method="direct"), inverse(A))
    eigenvalues = np.linalg.eigvalsh(A.toarray())
    result = fd.trace(A, ["log", "inv", fd.functions.resolvent(1j)], method="direct")
    exact = [np.log(eigenvalues).sum(), (1 / eigenvalues).sum(), (1 / (1j - eigenvalues)).sum()]
    np.testing.assert_allclose(result.value, exact, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [6.0, 6 + 1j, "unsymmetric"])
def test_large_fronts_are_right_and_the_bits_do_not_depend_on_the_threads(shift):
    sides, n = (24, 25, 26), 15600
    A = grid(*sides, shift=6.0)
    eigenvalues = grid_eigenvalues(*sides, shift=6.0)
    if shift == "unsymmetric":
        scales = 1 + np.random.default_rng(0).random(n)
        A = sp.csr_array(sp.diags_array(scales) @ A @ sp.diags_array(1 / scales))
    z, found = 1j * np.imag(shift != "unsymmetric" and shift), []
    for count in 1, 2, 5:
        with threads.limit(count):
            diagonal = fd.diagonal(A, fd.functions.resolvent(z), method="direct")
            solved = fd.factor(A).solve(np.ones((n, 40)))
            found.append((diagonal.value, diagonal.error, fd.slogdet(A)[1].value, solved))
    np.testing.assert_equal(found[1:], found[:2])
    assert diagonal.value.sum() == pytest.approx((1 / (z - eigenvalues)).sum(), rel=1e-11)
    assert found[0][2] == pytest.approx(np.log(eigenvalues).sum(), rel=1e-12)
    np.testing.assert_allclose(A @ solved, 1, rtol=1e-10)
