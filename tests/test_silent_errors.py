"""Inputs on which a part of A, or of its spectrum, is easy to lose without a word."""

import re

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, spsolve

import fastdiag as fd
from fastdiag.functions import exp, resolvent
from oracles.closed_forms import path
from oracles.dense import assert_covers, inverse

quiet = pytest.mark.filterwarnings("ignore::fastdiag.ConvergenceWarning")


def second_difference(n):
    return sp.csr_array(2 * sp.eye_array(n) - path(n))


def heat(n, t, b):
    """The stiff matrix of heat flow on n points, and exp(tA) b by sine transforms."""
    rates = (2 * (n + 1) * np.sin(np.pi / 2 * np.arange(1, n + 1) / (n + 1))) ** 2
    modes = np.exp(-t * rates) * scipy.fft.dst(b, 1, norm="ortho")
    return -((n + 1) ** 2) * second_difference(n), scipy.fft.dst(modes, 1, norm="ortho")


def mixed(A, vectors, angle=0.6):
    """The same problem with its first and last rows rotated, so that A does not fall apart."""
    Q = sp.lil_array(sp.eye_array(A.shape[0]))
    Q[0, 0] = Q[-1, -1] = np.cos(angle)
    Q[0, -1], Q[-1, 0] = np.sin(angle), -np.sin(angle)
    return sp.csr_array(Q @ A @ Q.T), *(Q @ one for one in vectors)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("damping", [0, 20])
@pytest.mark.parametrize("amplitude", [1, 1e-4])
@pytest.mark.parametrize("frequency", [30, 1e3, 1e5, 3e6])
def test_an_oscillation_is_not_taken_for_a_dead_mode(frequency, amplitude, damping, sign):
    A, cooled = heat(800, 0.1, np.ones(800))
    A = sp.block_diag([A, [[-damping, frequency], [-frequency, -damping]]])
    swing = amplitude * np.exp(-0.1 * damping - 0.1j * frequency)
    A, b, exact = mixed(
        A, [np.r_[np.ones(800), amplitude, 0], np.r_[cooled, swing.real, swing.imag]]
    )
    result = fd.apply(sign * A, exp(sign * 0.1), b, method="rational")
    assert_covers(result, exact, size=1e6)
    assert result.converged or frequency > 1e3


def test_the_warning_names_an_oscillation_that_is_not_resolved():
    A = sp.block_diag([heat(800, 0.1, np.ones(800))[0], [[0, 3e6], [-3e6, 0]]])
    with pytest.warns(fd.ConvergenceWarning, match="fast oscillations that decay slowly"):
        fd.apply(*mixed(A, [])[:1], exp(0.1), np.ones(802), method="rational")


@pytest.mark.parametrize("seed", range(3))
def test_a_stiff_markov_chain_raises_no_false_alarm(seed):
    """Its Gershgorin discs leave room for oscillations, but it is reversible and has none."""
    rng, n = np.random.default_rng(seed), 300
    flows, weights = 10 ** rng.uniform(3, 6, n - 1), rng.uniform(0.2, 5, n)
    K = sp.diags_array([flows, flows], offsets=[-1, 1]).toarray()
    K -= np.diag(K.sum(axis=0))
    rates, modes = scipy.linalg.eigh(K, np.diag(weights))
    b = np.eye(1, n, 7)[0]
    result = fd.apply(sp.csr_array(K / weights), exp(0.5), b, method="rational", rtol=1e-4)
    exact = weights * (modes @ (np.exp(0.5 * rates) * (modes.T @ b)))
    assert_covers(result, exact, size=1e4)


@pytest.mark.parametrize("given", [sp.csr_array, fd.factor, "toeplitz"])
def test_a_tiny_imaginary_shift_acts_on_all_rows_alike(given, n=10_000, eta=2.0**-45):
    A = fd.Toeplitz({-1: -1, 0: 2 + 1j * eta, 1: -1}, n)
    b = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    exact = b / (4 * np.sin(np.pi / 2 / (n + 1)) ** 2 + 1j * eta)
    assert_covers(fd.apply(A if given == "toeplitz" else given(A.tocsr()), "inv", b), exact)
    assert np.allclose(fd.factor(A).solve(b).imag, exact.imag, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("n", [1000, 100_000, pytest.param(1_000_000, marks=pytest.mark.slow)])
def test_a_factor_solves_with_the_callers_own_matrix(n):
    entries = [-1 - 2.0**-20, 2.0, -1 + 2.0**-20]  # exact in float32
    A = sp.diags_array(entries, offsets=[-1, 0, 1], shape=(n, n), format="csc")
    exact = spsolve(A, np.ones(n))
    found = fd.factor(A.astype(np.float32)).solve(np.ones(n))
    assert np.abs(found - exact).max() <= 1e-16 * n**2 * exact.max()


def test_a_skew_part_may_be_all_that_makes_a_matrix_regular():
    L = second_difference(50).toarray() - np.diag(np.r_[1, np.zeros(48), 1])
    A = (L + 2.0**-20 * 1j * np.identity(50)).astype(np.complex64)
    assert np.allclose(fd.factor(A).solve(np.ones(50)), -1j * 2.0**20, rtol=1e-6)


def lattice_laplacian(side, rng=None):
    W = sp.triu(fd.gallery.lattice((side, side)), format="csr")
    W.data = np.ones(W.nnz) if rng is None else rng.uniform(0.5, 2, W.nnz)
    return sp.csr_array(sp.diags_array((W + W.T).sum(axis=1)) - W - W.T)


@pytest.mark.parametrize("added", [2.0**-8 * np.eye(1, 1600)[0], np.full(1600, 2.0**-20)])
def test_a_definite_matrix_in_single_precision_has_no_null_space(added):
    A = lattice_laplacian(40) + sp.diags_array(added)
    F, exact = fd.factor(A.astype(np.float32)), spsolve(A.tocsc(), np.eye(1, 1600)[0])
    assert np.allclose(F.solve(np.eye(1, 1600)[0]), exact)
    assert F.sample(500, rng=0)[0].var() == pytest.approx(exact[0], rel=0.25)


def test_a_rounded_laplacian_keeps_its_null_space():
    L = lattice_laplacian(20, np.random.default_rng(0))
    F, exact = fd.factor(L.astype(np.float32)), inverse(L.toarray() + 1 / 400) - 1 / 400
    assert np.abs(F.sample(5, rng=0).sum(axis=0)).max() < 1e-9
    result = fd.apply(F, "pinv", np.arange(400.0), rtol=1e-2)
    assert_covers(result, exact @ np.arange(400.0))
    assert result.info["nullity"] == 1


@pytest.mark.parametrize("excess", [1e-4, 1e-2])
def test_a_hidden_top_eigenvalue_is_found_or_in_the_error(excess):
    ring = fd.Toeplitz.circulant({-1: 1.0, 1: 1.0}, 100).tocsr()
    clique = (np.ones((5, 5)) - np.identity(5)) * (1 + excess / 4)
    own = np.exp(2 * np.cos(2 * np.pi * np.arange(100) / 100)).mean() ** 2
    exact = np.r_[np.full(10_000, own), scipy.linalg.expm(clique).diagonal()] * np.exp(-4 - excess)
    A = sp.block_diag([sp.kronsum(ring, ring), clique], format="csr")
    assert_covers(fd.subgraph_centrality(A, normalized=True, rtol=1e-3), exact)


@pytest.mark.parametrize("least", [0.004, 0.0005])
def test_a_hidden_eigenvalue_near_a_pole_is_in_the_enclosure(least):
    """The smooth start vector settles on 0.01 long before it shows the lone row."""
    ring = fd.Toeplitz.circulant({-1: -1.0, 0: 2.005, 1: -1.0}, 40).tocsr()
    A = sp.block_diag([sp.kronsum(ring, ring), [[least]]], format="csr")
    line = 2.005 - 2 * np.cos(2 * np.pi * np.arange(40) / 40)
    exact = np.r_[np.full(1600, (1 / np.add.outer(line, line)).mean()), 1 / least]
    options = {"method": "stochastic-diagonal", "rtol": 0.05, "rng": 0}
    assert_covers(fd.diagonal(aslinearoperator(A), "inv", **options), exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("A", "functions"),
    [
        (fd.gallery.lattice((30, 30)), ["cos", exp(-9), "sin", exp(40j)]),
        (second_difference(5000), [resolvent(-1), resolvent(-1e-3), resolvent(-1e-7)]),
    ],
)
def test_the_tolerance_that_a_warning_suggests_passes_for_the_whole_list(A, functions):
    with pytest.warns(fd.ConvergenceWarning) as caught:
        result = fd.trace(A, functions, rtol=1e-17)
    message = str(caught[0].message)
    worst = np.argmax(result.error / (np.abs(result.value) + 1e-300))
    assert f"the error {result.error[worst]:.2g} " in message and "value is 0" not in message
    advice = {name: float(value) for name, value in re.findall(r"([ar]tol)=([-+.e\d]+)", message)}
    assert fd.trace(A, functions, **{"rtol": 1e-17, **advice}).converged


@pytest.mark.slow
def test_a_refusal_for_memory_says_so_first():
    D = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(30_000, 30_000))
    with pytest.raises(fd.LimitError, match=r"^(method .direct.|ordering .*) needs .* max_memory"):
        fd.logdet(sp.csr_array(D.T @ D).sorted_indices(), max_memory=2e6)


def test_a_printed_plan_keeps_its_columns_apart():
    long = fd.Plan("stochastic-diagonal", 123_456_789, 1.5e100, 1e30, "confidence")
    plan = fd.Plan("sweep", 3, 1e9, 1e6, "bound", (long,), {"stochastic-split": "it serves less"})
    table = [re.split(r"\s\s+", line[2:]) for line in str(plan).splitlines()]
    assert [len(row) for row in table] == [5, 5, 5, 2]
    assert table[2][:3] == ["stochastic-diagonal", "123456789", "1.5e+100"]


@pytest.mark.parametrize("skew", [0, 2.0**-30])
@pytest.mark.parametrize("rtol", [1e-4, 1e-9, 1e-13])
def test_a_shift_that_cancels_a_huge_diagonal_entry_loses_no_digits(rtol, skew):
    """Here z - A is [[0.25 + 0.125j, -skew], [0, 2^29 + 0.25 + 0.125j]], exactly."""
    A, z, b = np.array([[2.0**29, skew], [0, 0]]), 2.0**29 + 0.25 + 0.125j, np.array([1 / 3, 0.7])
    second = b[1] / z
    result = fd.apply(A, resolvent(z), b, method="direct", rtol=rtol)
    assert_covers(result, [(b[0] + skew * second) / (0.25 + 0.125j), second])
    assert result.converged


@pytest.mark.parametrize("method", ["full", "split", "stochastic-split"])
def test_probing_that_is_cut_short_does_not_extrapolate(method):
    ends = np.eye(1, 400)[0] + np.eye(1, 400, 399)[0]
    A = second_difference(400) - sp.diags_array(ends - 1e-9)
    exact = ((1e-9 + (2 * np.sin(np.pi * np.arange(400) / 800)) ** 2) ** -0.5).sum()
    with pytest.warns(fd.ConvergenceWarning, match="max_work"):
        result = fd.trace(A, "invsqrt", method=method, max_work=1e9, rng=0)
    assert abs(result.value - exact) <= result.error
