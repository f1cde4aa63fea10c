"""Input as users have it gives the bits of the clean matrix, and is never changed."""

import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from scipy.sparse.linalg import LinearOperator, expm_multiply

import fastdiag as fd
from fastdiag.matrix.stored import stored_matrix
from fastdiag.methods.ball import method as ball
from fastdiag.pattern.pattern import clustered_rows
from oracles.dense import assert_covers, exponential
from oracles.matrices import banded, few_diagonals, grid

ARRAY = np.round(3 * banded(24, [-5, -1, 0, 2]).toarray())
FORMATS = ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]


def assert_same_as(given, clean=ARRAY):
    before = pickle.dumps(vars(given) if sp.issparse(given) else given)
    for method in "sweep", "ball":
        result = fd.diagonal(given, "exp", method=method)
        assert np.array_equal(result.value, fd.diagonal(clean, "exp", method=method).value)
    assert_covers(result, np.diag(exponential(clean)))
    assert pickle.dumps(vars(given) if sp.issparse(given) else given) == before


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", FORMATS)
def test_every_scipy_format(layout, kind):
    assert_same_as(getattr(sp, f"{layout}_{kind}")(ARRAY))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint8, np.int64, np.float32, np.longdouble])
@pytest.mark.parametrize("make", [np.asarray, sp.csr_array, sp.coo_array, sp.dia_array])
def test_every_type_of_value(dtype, make):
    values = np.abs(ARRAY).astype(dtype)
    assert_same_as(make(values), values.astype(float))


@pytest.mark.slow
def test_single_precision_is_widened_before_any_arithmetic():
    values = banded(30, [0, 1], hermitian=True, complex_values=True).astype(np.complex64)
    assert_same_as(values, values.toarray().astype(complex))


@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
def test_duplicates_of_a_small_type_do_not_overflow(layout):
    data, indices = np.array([100, 100], np.int8), np.zeros(2, int)
    parts = (data, (indices, indices)) if layout == "coo" else (data, indices, [0, 2, 2])
    assert float(fd.trace(getattr(sp, f"{layout}_array")(parts, shape=(2, 2)), lambda x: x)) == 200


def test_wide_unsorted_duplicate_and_zero_entries():
    rows, cols = np.nonzero(np.ones((24, 24)))
    indices, data = np.repeat(cols[::-1], 2), np.repeat(ARRAY[rows, cols[::-1]] / 2, 2)
    messy = sp.csr_array((data, indices, 48 * np.arange(25)), shape=(24, 24))
    messy.indices, messy.indptr = messy.indices.astype(np.int64), messy.indptr.astype(np.int64)
    assert_same_as(messy)


@pytest.mark.parametrize("width", [20, 24, 40])
def test_junk_in_the_padding_of_diagonals(width):
    data, clean = np.full((2, width), np.nan), np.zeros((24, 24))
    data[0, 3:24], data[1, :22] = 1, 0.5
    clean[np.arange(21), np.arange(3, 24)], clean[np.arange(2, 24), np.arange(22)] = 1, 0.5
    clean[:, width:] = 0
    assert_same_as(sp.dia_array((data, [3, -2]), shape=(24, 24)), clean)


def test_any_memory_layout():
    frozen, strided = sp.csr_array(ARRAY), sp.csr_array(ARRAY)
    for array in frozen.data, frozen.indices, frozen.indptr:
        array.flags.writeable = False
    strided.data, strided.indices = (
        np.repeat(strided.data, 2)[::2],
        np.repeat(strided.indices, 2)[::2],
    )
    arrays = np.asfortranarray(ARRAY), np.repeat(ARRAY, 2, axis=1)[:, ::2], ARRAY.astype(">f8")
    for given_matrix in frozen, strided, ARRAY.tolist(), *arrays:
        assert_same_as(given_matrix)


@pytest.mark.parametrize(("name", "value"), [("indices", 24), ("indices", -1), ("indptr", 9999)])
def test_broken_index_arrays_are_refused(name, value):
    broken = sp.csr_array(ARRAY)
    getattr(broken, name)[5] = value
    with pytest.raises(ValueError, match="malformed"):
        fd.trace(broken, "exp")


def test_a_skew_part_of_the_size_of_rounding_goes_into_the_error():
    A = grid(20, 20, disorder=1)
    noisy = A + 1e-14 * sp.triu(A, 1)
    options = {"method": "sweep", "degree": 40, "spectrum": (-5, 5)}
    assert fd.trace(noisy, "exp", **options).error > 1.2 * fd.trace(A, "exp", **options).error
    assert not stored_matrix(A + 1e-10 * sp.triu(A, 1)).hermitian


@given(few_diagonals())
def test_the_survey_agrees_with_dense_arrays(A):
    matrix, array = stored_matrix(A), A.toarray()
    rows, cols = np.nonzero(array)
    assert set(matrix.offsets) == set(cols - rows)
    assert matrix.hermitian == np.array_equal(array, array.conj().T)
    assert (matrix.survey.main is not None) == (len(set(np.diag(array))) == 1)
    off = array - np.diag(np.diag(array))
    parts = off, off.T, (off + off.conj().T) / 2, (off - off.conj().T) / 2
    assert np.allclose(matrix.margins[1:5], [np.abs(part).sum(axis=1) for part in parts], 0, 1e-14)


@pytest.mark.slow
@given(few_diagonals())
def test_renumbering_permutes_the_transpose(A):
    matrix = stored_matrix(A)
    order = clustered_rows(matrix.pattern, ball._CLUSTER_BYTES // matrix.dtype.itemsize)
    assert sorted(order) == list(range(A.shape[0]))
    assert np.array_equal(ball._renumbered(matrix).toarray(), A.toarray().T[np.ix_(order, order)])


def test_a_large_scattered_matrix_comes_back_in_the_users_order():
    order = np.random.default_rng(0).permutation(90_000)
    A = grid(300, 300, disorder=1)
    shuffled = fd.diagonal(A[order][:, order], "exp")
    probes = np.zeros((90_000, 5))
    probes[order[:5], range(5)] = 1
    exact = (probes * expm_multiply(A, probes)).sum(axis=0)
    assert shuffled.method == "ball" and np.abs(shuffled.value[:5] - exact).max() <= shuffled.error


@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
def test_repeated_booleans_are_one_entry(layout, tmp_path):
    data, indices = np.ones(4, bool), [1, 1, 0, 0]
    parts = (data, ([0, 0, 1, 1], indices)) if layout == "coo" else (data, indices, [0, 2, 4])
    A = getattr(sp, f"{layout}_array")(parts, shape=(2, 2))
    sp.save_npz(tmp_path / "a.npz", A)
    for given_matrix in A, fd.load(tmp_path / "a.npz"):
        assert float(fd.trace(given_matrix, "exp")) == pytest.approx(2 * np.cosh(1))
    assert A.nnz == 4


def test_huge_entry_does_not_hide_a_skew_part():
    block = np.array([[1e15, 0, 0], [0, 0, 6], [0, -6, 0]])
    for A in block, fd.Toeplitz({0: block}, 1):
        result = fd.entries(A, "cos", [1], [1])
        assert abs(result.value - np.cosh(6)) <= result.error


def test_symmetry_is_judged_at_the_precision_of_the_input():
    B = np.random.default_rng(0).random((60, 60), np.float32)
    A = (B * np.linspace(1, 2, 60, dtype=np.float32)) @ B.T + np.eye(60, dtype=np.float32)
    A[0, 1] = np.nextafter(A[1, 0], np.float32(0))
    for rtol in 1e-3, 1e-9:
        result = fd.logdet(A, rtol=rtol)
        assert abs(result.value - np.linalg.slogdet(A.astype(float))[1]) <= result.error
    with pytest.raises(ValueError, match="not Hermitian"):
        fd.logdet(A.astype(float))


@pytest.mark.parametrize("wrap", [lambda A: A, lambda A: 2 * A - A, lambda A: A.T, lambda A: A**1])
def test_operator_gets_flat_vectors(wrap):
    def matvec(x):
        assert x.shape == (24,)
        return ARRAY @ x

    operator = wrap(LinearOperator((24, 24), matvec, rmatvec=matvec, dtype=float))
    result = fd.trace(operator, "exp", method="dense")
    assert abs(result.value - exponential(ARRAY).trace()) <= result.error


def test_operator_with_its_own_matmat_gets_blocks():
    blocks = []
    matmat = lambda X: blocks.append(X.shape) or ARRAY @ X  # noqa: E731
    fd.trace(LinearOperator((24, 24), ARRAY.dot, matmat=matmat, dtype=float), "exp", method="dense")
    assert (24, 24) in blocks


def test_operator_that_is_not_linear_is_refused():
    with pytest.raises(ValueError, match="not linear"):
        fd.trace(LinearOperator((24, 24), np.abs, dtype=float), "exp")


def test_masked_arguments_are_refused():
    masked = np.ma.masked_equal(np.arange(24), 3)
    with pytest.raises(ValueError, match="b has masked"):
        fd.apply(ARRAY, "exp", masked)
    with pytest.raises(ValueError, match="rows has masked"):
        fd.entries(ARRAY, "exp", masked, masked.data)


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph])
def test_edge_of_weight_zero_is_no_edge(kind):
    G = kind([(0, 1, {"weight": 0}), (1, 2, {"weight": 3}), (2, 3, {})])
    expected = [1, (1 + np.cosh(2**0.5)) / 2, np.cosh(2**0.5), (1 + np.cosh(2**0.5)) / 2]
    assert np.asarray(fd.subgraph_centrality(G)) == pytest.approx(expected)
    assert float(fd.estrada_index(G)) == pytest.approx(sum(expected))


@pytest.mark.parametrize("place", [0, 1, 700, 701, 702, 703, 704, -1])
@pytest.mark.parametrize("value", [0.0, np.nan, np.inf, 7.0, 2j, "index", "beyond"])
def test_a_flaw_inside_a_run_of_like_rows_is_seen(place, value):
    A = grid(60, 12, disorder=1).astype(np.result_type(0.0 if isinstance(value, str) else value))
    A.sort_indices()
    if isinstance(value, str):
        A.indices[place] = 720 if value == "beyond" else A.indices[place] // 2
    else:
        A.data[place] = value
    if value == "beyond" or not np.isfinite(A.data).all():
        with pytest.raises(ValueError, match="out of range|finite"):
            stored_matrix(A)
        return
    array, survey = A.toarray(), stored_matrix(A).survey
    rows, cols = array.nonzero()
    radii = np.abs(array - np.diag(array.diagonal().real)).sum(axis=1)
    assert survey.hermitian == np.array_equal(array, array.conj().T)
    assert set(survey.offsets) == set(cols - rows)
    ends = array.diagonal().real + np.outer([-1, 1], radii)
    assert survey.gershgorin == pytest.approx((ends[0].min(), ends[1].max()))
    assert survey.mean_row == pytest.approx(ends.mean(axis=1))
