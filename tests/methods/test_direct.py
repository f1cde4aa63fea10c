"""The direct method against closed forms and dense eigenvalues."""

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator, splu
from scipy.spatial import Delaunay

import fastdiag as fd
from oracles.matrices import laplacian, shuffled


def logdet(A, **options):
    return fd.trace(A, "log", method="direct", **options)


def dirichlet(shape, shift=0.0):
    """A shifted lattice Laplacian, and its log determinant from the known eigenvalues."""
    A, eigenvalues = sp.csr_array([[shift]]), np.array(shift)
    for side in shape:
        A = sp.kronsum(A, sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side)))
        angles = np.pi / 2 * np.arange(1, side + 1) / (side + 1)
        eigenvalues = np.add.outer(eigenvalues, 4 * np.sin(angles) ** 2)
    return sp.csr_array(A), np.log(eigenvalues).sum()


GRAPHS = {
    "path": nx.path_graph(500),
    "ring": nx.cycle_graph(500),
    "star": nx.star_graph(600),
    "wheel": nx.wheel_graph(600),
    "complete": nx.complete_graph(40),
    "grid": nx.grid_2d_graph(20, 25),
    "tree": nx.barabasi_albert_graph(600, 1, seed=0),
    "small world": nx.watts_strogatz_graph(600, 4, 0.1, seed=0),
    "pieces": nx.disjoint_union(nx.ladder_graph(100), nx.balanced_tree(3, 5)),
}


@pytest.mark.parametrize("shape", [(1,), (5000,), (90, 4), (130, 130), (9, 10, 11)])
@pytest.mark.parametrize("shift", [0.0, 0.5])
@pytest.mark.parametrize("arrange", [sp.csr_array, shuffled])
def test_lattice(shape, shift, arrange):
    A, exact = dirichlet(shape, shift)
    result = logdet(arrange(A))
    assert abs(result.value - exact) <= result.error
    assert result.error_kind == "bound" or (shape, shift) == ((5000,), 0)


def test_a_determinant_needs_dominance_or_an_m_matrix_for_its_bound():
    A, exact = dirichlet((30, 30))
    for matrix, kind in (A, "bound"), (abs(A), "estimate"):  # they have the same eigenvalues
        result, diagonal = logdet(matrix), fd.diagonal(matrix, "inv", method="direct")
        assert result.error_kind == kind and diagonal.error_kind == "bound"
        assert abs(result.value - exact) <= result.error


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("imaginary", [False, True])
def test_graph(name, imaginary):
    A = laplacian(GRAPHS[name], seed=1)
    A = A + 0.25 * sp.eye_array(A.shape[0])
    if imaginary:
        upper = sp.triu(A, 1) * np.exp(0.7j)
        A = upper + upper.conj().T + sp.diags_array(A.diagonal())
    result = logdet(A)
    assert abs(result.value - np.linalg.slogdet(A.toarray())[1]) <= result.error
    assert isinstance(result.value, float)


@given(st.integers(0, 999), st.integers(10, 38), st.booleans())
def test_estimate_covers_on_a_grounded_tree(seed, power, is_path):
    """Its determinant is the weight of the one edge to the ground, however small that is."""
    graph = nx.path_graph(150) if is_path else nx.barabasi_albert_graph(150, 1, seed=seed)
    A = laplacian(graph) + sp.diags_array(2.0**-power * (np.arange(150) == seed % 150))
    result = logdet(A, atol=1e3)
    assert abs(result.value + power * np.log(2)) <= result.error


def test_scaling_of_the_rows_does_no_harm():
    A, exact = dirichlet((30, 30))
    scales = 2.0 ** np.random.default_rng(0).integers(-100, 100, 900)
    result = logdet(sp.diags_array(scales) @ A @ sp.diags_array(scales))
    assert abs(result.value - exact - 2 * np.log(scales).sum()) <= result.error


def test_power_grid_with_a_large_condition_number(shared):
    A = scipy.io.mmread(shared / "matrices" / "1138_bus.mtx")
    result = fd.trace(A, "log")
    assert result.method == "direct"
    assert abs(result.value - np.linalg.slogdet(A.toarray())[1]) <= result.error


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize(("seed", "shift"), [(None, 0), (0, 0), (1, 0), (2, 0), (None, -1e-3)])
def test_singular_or_indefinite_matrix_is_named(name, seed, shift):
    A = laplacian(GRAPHS[name], seed)
    with pytest.raises(ValueError, match="not positive definite"):
        logdet(A + shift * sp.eye_array(A.shape[0]))


@pytest.mark.parametrize("A", [[[0, 1], [1, 0]], [[0, 0], [0, 0]], [[-1, 0], [0, -1]]])
def test_diagonal_must_be_positive(A):
    with pytest.raises(ValueError, match="not positive definite"):
        logdet(np.array(A))


def test_promise_gives_a_bound_unless_a_pivot_refutes_it():
    A, exact = dirichlet((30, 30))
    result = logdet(abs(A), spectrum=(0.02, 8))
    assert result.error_kind == "bound" and abs(result.value - exact) <= result.error
    with pytest.raises(ValueError, match="is wrong"):
        logdet(A, spectrum=(3.9, 8))


def test_other_problems_are_declined():
    A, _ = dirichlet((5,))
    for matrix, f, words in [
        (A, "exp", "only the trace of log"),
        (1j * sp.triu(A), "log", "Hermitian"),
        (-sp.triu(A), "log", "dominant positive diagonal"),
        (aslinearoperator(A), "log", "LinearOperator"),
    ]:
        with pytest.raises(ValueError, match=words):
            fd.trace(matrix, f, method="direct")


@pytest.mark.parametrize(
    ("A", "per_row"),
    [
        (dirichlet((3000,))[0], 10),
        (shuffled(dirichlet((300, 4))[0]), 25),
        (dirichlet((150, 150))[0], 45),
        (shuffled(dirichlet((150, 150))[0]), 45),
        (laplacian(nx.barabasi_albert_graph(5000, 1, seed=0)) + sp.eye_array(5000), 30),
    ],
)
def test_the_order_keeps_the_fill_low(A, per_row):
    assert logdet(A).info["fill"] <= per_row * A.shape[0]


def tetrahedra(side):
    points = np.random.default_rng(0).random((side**3, 3))
    corners = Delaunay(points).simplices
    edges = corners.repeat(4, axis=1).ravel(), np.tile(corners, 4).ravel()
    adjacency = sp.csr_array((np.ones(len(edges[0])), edges))
    return sp.csr_array(sp.diags_array(adjacency.sum(axis=1) + 1) - adjacency)


@pytest.mark.slow
def test_a_mesh_fills_less_than_by_minimum_degree_with_any_unknowns_at_a_node_and_in_pieces():
    A = tetrahedra(23)
    lu = splu(sp.csc_array(A), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    exact, result = np.log(lu.U.diagonal()).sum(), logdet(A)
    assert result.value == pytest.approx(exact) and result.info["fill"] < 0.9 * lu.L.nnz
    for other, copies, fill in ([[2, 1], [1, 1]], 2, 4), (np.identity(2), 2, 2):
        twice = logdet(shuffled(sp.kron(A, sp.csr_array(other), "csr")))
        assert twice.value == pytest.approx(copies * exact)
        assert twice.info["fill"] < 1.15 * fill * result.info["fill"]


@pytest.mark.parametrize("levels", [3, 30, 300])
def test_nearly_dense_rows_add_little_fill(levels):
    Z = sp.csr_array((np.ones(20_000), (np.arange(20_000), np.arange(20_000) * levels // 20_000)))
    A = sp.block_array([[dirichlet((20_000,), 1.0)[0], Z], [Z.T, 2e4 * sp.eye_array(levels)]])
    assert logdet(shuffled(A)).info["fill"] < (20 + min(levels, 30)) * 20_000


@pytest.mark.parametrize("name", ["power", "ca-GrQc"])
def test_predicted_memory_holds_the_sparse_factors(shared, name):
    A = laplacian(nx.from_scipy_sparse_array(scipy.io.mmread(shared / "matrices" / f"{name}.mtx")))
    A = A + sp.eye_array(A.shape[0])
    with pytest.raises(fd.LimitError, match="max_memory"):
        fd.trace(A, "inv", method="direct", max_memory=8 * logdet(A).info["fill"])


def test_large_factor_is_refused_before_it_is_built():
    with pytest.raises(fd.LimitError, match="max_work"):
        logdet(dirichlet((40, 40, 40))[0], max_work=1e9)
