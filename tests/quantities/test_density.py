"""Densities and moments against sums over known eigenvalues."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import fastdiag as fd
from fastdiag.runtime import threads
from oracles.matrices import banded, grid, grid_eigenvalues, random_graph

ENERGIES = np.linspace(-4.5, 4.5, 25)
kernels = pytest.mark.parametrize("kernel", ["gaussian", "lorentzian"])
quiet = pytest.mark.filterwarnings("ignore::fastdiag.ConvergenceWarning")


def peaks(eigenvalues, width, kernel="gaussian", energies=ENERGIES):
    gaps = np.subtract.outer(energies, eigenvalues)
    if kernel == "gaussian":
        return np.exp(-((gaps / width) ** 2) / 2) / np.sqrt(2 * np.pi) / width
    return width / np.pi / (gaps**2 + width**2)


def covers(result, exact):
    return (
        np.shape(result.value) == np.shape(exact)
        and np.max(abs(result.value - exact)) <= result.error
    )


@kernels
@pytest.mark.parametrize(
    ("sides", "method"),
    [((20_000,), "auto"), ((40, 40), "auto"), ((500,), "toeplitz")]
    + [((12, 14), method) for method in ("dense", "sweep", "ball")],
)
def test_a_clean_lattice_has_the_density_of_its_eigenvalues(sides, method, kernel):
    result = fd.density(grid(*sides), ENERGIES, 0.3, kernel=kernel, method=method)
    exact = peaks(grid_eigenvalues(*sides), 0.3, kernel).mean(axis=1)
    assert covers(result, exact) and result.error <= 1e-6 * exact.max()
    assert result.error_kind == "bound"


@kernels
def test_an_expensive_density_is_sampled_to_a_hundredth(kernel):
    signs = sp.diags_array(
        np.random.default_rng(0).choice([-1.0, 1.0], 400**2)
    )  # so no layer repeats
    result = fd.density(signs @ grid(400, 400) @ signs, ENERGIES, 0.2, kernel=kernel, rng=0)
    exact = peaks(grid_eigenvalues(400, 400), 0.2, kernel).mean(axis=1)
    assert covers(result, exact) and result.error <= 0.011 * exact.max()
    assert result.error_kind == "confidence" and result.converged


@kernels
@pytest.mark.parametrize("method", ["auto", "dense", "sweep", "ball", "krylov"])
def test_local_densities(method, kernel):
    A, rows = banded(90, [1, 7], hermitian=True, complex_values=True), [5, 89, 5]
    eigenvalues, vectors = np.linalg.eigh(A.toarray())
    exact = peaks(eigenvalues, 0.4, kernel) @ abs(vectors[rows].T) ** 2
    assert covers(fd.density(A, ENERGIES, 0.4, rows, kernel, method=method), exact)
    known = fd.moments(A, 400, [89, 0, 5], method="auto" if method == "krylov" else method)
    assert covers(fd.density(known, ENERGIES, 0.4, rows, kernel), exact)


def test_a_narrow_lorentzian_at_few_energies_is_factorised():
    result = fd.density(grid(100, 100), [0.3, 1.0], 1e-4, kernel="lorentzian")
    exact = peaks(grid_eigenvalues(100, 100), 1e-4, "lorentzian", [0.3, 1.0]).mean(axis=1)
    assert result.method == "direct" and covers(result, exact)


def test_a_peak_between_the_first_samples_is_seen():
    A = sp.diags_array(np.tile([-1, 0.30123, 1], 5)) + 1e-9 * grid(15)
    for method in "sweep", "dense":
        result = fd.density(A, [0.30123], 5e-4, method=method, rtol=1e-4)
        assert result.value[0] == pytest.approx(1 / 3 / np.sqrt(2 * np.pi) / 5e-4, rel=1e-4)
    with pytest.raises(ValueError, match="could miss the peaks"):
        fd.density(A, [0.3], 5e-4, method="rational")


def test_the_density_in_a_gap_converges():
    result = fd.density(grid(3000), [-50.0, 7.0], 0.05)
    assert result.converged and covers(result, np.zeros(2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "A", [grid(300), sp.csr_array(np.ones((40, 40))) / 10, random_graph(200, 3)]
)
def test_one_interval_holds_for_all_energies(A):
    exact = peaks(np.linalg.eigvalsh(A.toarray()), 0.3).mean(axis=1)
    for seed in range(25):
        known = fd.moments(A, 120, samples=1 + seed, rng=seed)
        assert covers(result := fd.density(known, ENERGIES, 0.3), exact)
    assert result.error_kind == "confidence" and result.error < exact.max()


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("degree", [1, 2, 33, 1001])
def test_moments_are_those_of_the_eigenvalues(form, degree):
    A = banded(50, [1, 9], hermitian=True, complex_values=True)
    eigenvalues, vectors = np.linalg.eigh(A.toarray())
    for rows, weights in (None, np.full(50, 0.02)), ([3, 8], abs(vectors[[3, 8]].T) ** 2):
        known = fd.moments(form(A), degree, rows)
        low, high = known.interval
        terms = np.polynomial.chebyshev.chebvander(
            (2 * eigenvalues - low - high) / (high - low), degree
        )
        assert known.samples == 0 and known.degree == degree and known.rounding.max() < 1e-6
        assert (known.rounding + 1e-15 >= abs(known.values - terms.T @ weights).T).all()


@pytest.mark.parametrize("samples", [None, 40])
def test_moments_answer_traces_after_a_pickle(samples):
    A, eigenvalues = grid(30, 30, shift=5), grid_eigenvalues(30, 30, shift=5)
    known = pickle.loads(pickle.dumps(fd.moments(A, 60, samples=samples, rng=0)))
    functions = ["log", fd.functions.exp(-1 + 2j), lambda x: np.tanh(x - 5)]
    terms = np.log(eigenvalues), np.exp((-1 + 2j) * eigenvalues), np.tanh(eigenvalues - 5)
    result = fd.trace(known, functions)
    assert (abs(result.value - np.sum(terms, axis=1)) <= result.error).all()
    assert (result.error < (0.1 if samples else 1e-7) * np.abs(terms).sum(axis=1)).all()
    assert result.error_kind == ("confidence" if samples else "bound")
    assert fd.logdet(known).value == pytest.approx(result.value[0], rel=1e-15)
    with pytest.warns(fd.ConvergenceWarning, match="more samples" if samples else "higher degree"):
        fd.trace(known, "log", rtol=1e-16)


def test_a_degree_that_barely_resolves_is_honest():
    known, eigenvalues = fd.moments(grid(700), 100), grid_eigenvalues(700)
    energies = np.linspace(-2.1, 2.1, 40)
    result = fd.density(known, energies, 0.055)
    assert covers(result, peaks(eigenvalues, 0.055, energies=energies).mean(axis=1))
    assert 1e-6 < result.error < 0.05


@quiet
def test_bits_do_not_depend_on_who_computes():
    A = grid(250, 250, disorder=1)
    with threads.limit(1):
        alone = fd.moments(A, 300, samples=5, rng=1).values
    with ThreadPoolExecutor(3) as pool:
        for executor in None, pool:
            assert (fd.moments(A, 300, samples=5, rng=1, executor=executor).values == alone).all()


KNOWN = {"total": lambda: fd.moments(grid(40), 20), "local": lambda: fd.moments(grid(40), 20, [1])}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fd.density(np.eye(3, k=1), [0], 1), r"not Hermitian.*no density"),
        (lambda: fd.moments(np.eye(3, k=1), 4), "not Hermitian"),
        (lambda: fd.density(np.zeros((0, 0)), [0], 1), "no rows"),
        (lambda: fd.density(grid(3), [0], 0), "broadening must be positive"),
        (lambda: fd.density(grid(3), [0], np.nan), "broadening must be positive"),
        (lambda: fd.density(grid(3), [1j], 1), "real numbers"),
        (lambda: fd.density(grid(3), [np.inf], 1), "finite"),
        (lambda: fd.density(grid(3), [], 1), "at least one"),
        (lambda: fd.density(grid(3), [0], 1, [3]), "out of range"),
        (lambda: fd.density(grid(3), [0], 1, kernel="box"), "kernel must be"),
        (lambda: fd.density(grid(400, 400), [0], 1e-7), "broadening so narrow"),
        (lambda: fd.density(grid(9), ENERGIES, 1, range(9), max_memory=2000), "max_memory"),
        (lambda: fd.density(KNOWN["total"](), [0], 0.1), "resolve 0.27 or more; .* degree 53"),
        (lambda: fd.density(KNOWN["total"](), [0], 1, [2]), "do not hold row 2"),
        (lambda: fd.trace(KNOWN["local"](), "exp"), "local to some rows"),
        (lambda: fd.trace(KNOWN["total"](), fd.functions.exp(30j)), r"degree \d+ would"),
        (lambda: fd.trace(KNOWN["total"](), "inv"), "singularity"),
        (lambda: fd.diagonal(KNOWN["total"](), "exp"), "only in trace and density"),
        (lambda: fd.slogdet(KNOWN["total"]()), "only in trace and density"),
        (lambda: fd.factor(KNOWN["total"]()), "only in trace and density"),
        (lambda: fd.moments(grid(3), 0), "at least 1"),
        (lambda: fd.moments(grid(3), 4, [0], 8), "do not go together"),
        (lambda: fd.moments(grid(99), 99, samples=2, spectrum=(-1.7, 1.7)), "spectrum="),
        (lambda: fd.moments(grid(300, 300), 10**5, max_work=1e9), "lower the degree"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
