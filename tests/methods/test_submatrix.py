import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import fastdiag as fd
from fastdiag.core.staged import within
from fastdiag.methods.submatrix import method as submatrix
from fastdiag.pattern.layers import Layers
from fastdiag.runtime import threads
from oracles import sets

FORCED = {"method": "submatrix"}


@st.composite
def matrices(draw):
    n = draw(st.sampled_from([1, 2, 9, 40, 70]))
    offsets = draw(st.lists(st.integers(max(1 - n, -12), min(n - 1, 12)), max_size=3))
    kind = {"hermitian": draw(st.booleans()), "dtype": draw(st.sampled_from([float, complex]))}
    return 0.3 * fd.gallery.multidiagonal(n, offsets, **kind, rng=draw(st.integers(0, 99)))


@pytest.mark.slow
@given(matrices(), st.sampled_from([1e-3, 1e-9]), st.sampled_from([1, -2j, "callable"]))
def test_entries_are_within_their_error(A, rtol, t):
    f, t = (lambda x: np.exp(x), 1) if t == "callable" else (fd.functions.exp(t), t)
    rows, cols = np.random.default_rng(0).integers(A.shape[0], size=(2, 5, 4))
    result = fd.entries(A, f, rows, cols, rtol=rtol, **FORCED)
    exact = scipy.linalg.expm(t * A.toarray())
    assert result.converged and result.error_kind == "bound"
    assert np.abs(result.value - exact[rows, cols]).max() <= result.error
    assert result.error <= 1.01 * rtol * np.abs([exact[rows, cols], exact[rows, rows]]).max()
    assert np.iscomplexobj(result.value) == np.iscomplexobj(exact) or not A.nnz


@pytest.mark.slow
@given(matrices())
def test_diagonals_of_a_list_of_functions_are_within_their_errors(A):
    result = fd.diagonal(A, ["exp", "cos"], rtol=1e-7, **FORCED)
    exact = [f(A.toarray()).diagonal() for f in (scipy.linalg.expm, scipy.linalg.cosm)]
    assert (np.abs(result.value - exact).max(axis=1) <= result.error).all()
    assert np.iscomplexobj(result.value) <= bool((A.conj().T != A).nnz)


@pytest.mark.slow
@given(matrices(), st.integers(0, 5))
def test_a_fixed_degree_gives_the_papers_value(A, k):
    n, dense = A.shape[0], A.toarray()
    offsets = {int(j - i) for i, j in np.argwhere(dense)}
    rows, cols = np.full(min(n, 6), n // 2), (n // 2 + np.arange(min(n, 6))) % n
    result = fd.entries(A, "exp", rows, cols, degree=k, **FORCED)
    deltas = [sorted(sets.delta(offsets, n, n // 2, j, k)) for j in cols]
    for j, delta, value in zip(cols, deltas, result.value, strict=True):
        small = scipy.linalg.expm(dense[np.ix_(delta, delta)]) if delta else None
        assert abs(value - (small[delta.index(n // 2), delta.index(j)] if delta else 0)) < 1e-13
    assert result.info["submatrix_size"] == max(map(len, deltas))
    assert np.abs(result.value - scipy.linalg.expm(dense)[rows, cols]).max() <= result.error


@pytest.mark.parametrize(
    "f, exact",
    [
        ("log", scipy.linalg.logm),
        ("sqrt", scipy.linalg.sqrtm),
        ("inv", np.linalg.inv),
        (lambda x: np.sin(x), scipy.linalg.sinm),
    ],
)
def test_a_defective_matrix_gets_the_right_entries(f, exact):
    A = 3 * np.eye(30) + np.eye(30, k=1)
    result = fd.entries(A, f, [4, 4, 4, 9], [4, 5, 8, 2], rtol=1e-9, **FORCED)
    assert np.abs(result.value - exact(A)[[4, 4, 4, 9], [4, 5, 8, 2]]).max() <= result.error < 1e-8


def test_a_far_entry_is_0_and_converges_on_the_scale_of_its_row():
    result = fd.entries(fd.gallery.lattice(500), "exp", 10, 400, rtol=1e-8, **FORCED)
    assert result.value == 0 and result.converged and 0 < result.error < 2.3e-8
    assert result.info["submatrix_size"] == 0


def test_near_entries_share_a_submatrix_and_far_ones_do_not():
    A = fd.gallery.lattice((200, 200), disorder=1, rng=0)
    near, far = 20_100 + np.arange(4), 10_100 + 6000 * np.arange(4)
    assert fd.entries(A, "exp", near, near, **FORCED).info["submatrices"] == 1
    assert fd.entries(A, "exp", far, far, **FORCED).info["submatrices"] == 4


def test_a_huge_toeplitz_matrix_is_never_stored():
    blocks = {-1: [[0.2, 0.1], [0.0, 0.3]], 0: [[0.0, 0.5], [-0.4, 0.1]], 2: np.eye(2) / 4}
    small = sum(np.kron(np.eye(60, k=offset), block) for offset, block in blocks.items())
    rows, cols, shift = np.array([119, 116, 118]), np.array([119, 119, 111]), 2 * 10**9 - 120
    result = fd.entries(fd.Toeplitz(blocks, 10**9), "exp", rows + shift, cols + shift, **FORCED)
    assert np.abs(result.value - scipy.linalg.expm(small)[rows, cols]).max() <= result.error


@pytest.mark.slow
def test_every_executor_gives_the_same_bits():
    A, rows = fd.gallery.lattice(3000, disorder=1, rng=0), np.arange(0, 2999, 23)

    def ask(executor=None):
        result = fd.entries(A, lambda x: np.cos(x), rows, rows + 1, executor=executor, **FORCED)
        return result.value.tobytes(), result.error, dict(result.info)

    with threads.limit(1):
        expected = ask()
    processes = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with ThreadPoolExecutor(3) as pool, processes:
        assert ask() == ask(pool) == ask(processes) == expected


def test_a_submatrix_beyond_max_memory_is_refused_with_its_size():
    A = fd.gallery.lattice((300, 300))
    with pytest.raises(fd.LimitError, match=r"at least 1861 rows, and \d+ would fit"):
        fd.entries(A, "exp", 45_150, 45_150, degree=60, max_memory=1e8, **FORCED)
    with pytest.raises(fd.LimitError, match="1000000000 entries"):
        fd.diagonal(fd.Toeplitz({-1: 1.0, 1: 1.0}, 10**9), "exp", max_memory=1e9, **FORCED)


def test_a_hopeless_degree_is_estimated_without_building_its_sets():
    plane = fd.Toeplitz({-30_000: 1.0, -1: 1.0, 1: 1.0, 30_000: 1.0}, 10**9)
    problem = fd.entries.states(plane, "exp", 10**8, 10**8, degree=10**6, max_memory=1e9)
    with pytest.raises(fd.LimitError, match="at least 1000001 rows, and .* would fit"):
        within(submatrix.estimate(problem), np.inf)


def test_sharing_stays_within_max_memory():
    A = fd.gallery.lattice(300, disorder=1, rng=0)
    result = fd.diagonal(A, "exp", max_memory=60_000, **FORCED)
    assert result.converged and result.info["submatrix_size"] <= 21


def test_a_wrong_spectrum_is_found_out():
    A = sp.lil_array(fd.gallery.lattice(5000))
    A[1001, 1001] = 9
    with pytest.raises(ValueError, match="spectrum=.* is wrong"):
        fd.entries(A, "exp", 1000, 1000, spectrum=(-2, 2), **FORCED)


@pytest.mark.parametrize("ceiling", [1e7, 3e8])
def test_a_cheaper_rival_ends_the_pricing_before_any_set_is_built(monkeypatch, ceiling):
    monkeypatch.delattr(Layers, "reach")
    problem = fd.diagonal.states(fd.gallery.lattice((90, 90)), "exp")
    assert within(submatrix.estimate(problem), ceiling) is None


def test_it_declines_what_it_cannot_serve():
    with pytest.raises(ValueError, match="serves only diagonal, entries"):
        fd.trace(np.eye(3), "exp", **FORCED)
    with pytest.raises(ValueError, match="LinearOperator"):
        fd.diagonal(aslinearoperator(np.eye(3)), "exp", **FORCED)
