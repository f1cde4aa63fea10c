import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import fastdiag as fd
from fastdiag_kernels.krylov import quadrature
from oracles.dense import assert_covers, exponential, hermitian_function, hermitian_trace
from oracles.matrices import KINDS, banded, grid, grid_eigenvalues, random_graph

ESTIMATORS = ["full", "split", "stochastic-full", "stochastic-split"]
estimators = pytest.mark.parametrize("method", ESTIMATORS)


def with_clique(A, size, weight):
    A = A.tolil()
    A[:size, :size] = weight
    return sp.csr_array(A)


COVERAGE = {
    "well conditioned": (grid(20, 20, shift=5.0), np.log, 2e-3),
    "badly conditioned": (10 * grid(300, shift=2.0001), np.log, 0.05),
    "dominated": (with_clique(random_graph(300, 2), 12, 1.5), np.exp, 0.8),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "method"),
    [(case, "stochastic-full") for case in COVERAGE]
    + [("well conditioned", "stochastic-split"), ("dominated", "deflated")],
)
def test_the_interval_holds_the_truth_96_times_in_100(case, method):
    A, f, rtol = COVERAGE[case]
    exact = hermitian_trace(A, f)
    results = [fd.trace(A, f, method=method, rtol=rtol, rng=seed) for seed in range(100)]
    assert {result.error_kind for result in results} == {"confidence"}
    assert sum(abs(result.value - exact) <= result.error for result in results) >= 96
    assert len({result.value for result in results}) > 50 or method.endswith("split")


@pytest.mark.slow
@pytest.mark.parametrize("case", ["well conditioned", "dominated"])
def test_stopping_on_plain_probes_does_not_spoil_the_interval(case):
    A, f, _ = COVERAGE[case]
    exact, rtol = hermitian_trace(A, f), 0.007 if f is np.log else 0.5
    options = {"method": "stochastic-full", "degree": 0, "samples": "observed", "rtol": rtol}
    results = [fd.trace(A, f, rng=seed, **options) for seed in range(100)]
    assert max(result.info["probes"] for result in results) > 32
    assert sum(abs(result.value - exact) <= result.error for result in results) >= 96


@pytest.mark.slow
@pytest.mark.parametrize("samples", [1, 3, 16, "bound", "observed"])
@pytest.mark.parametrize("degree", [None, 6])
def test_each_rule_for_the_samples_covers(samples, degree):
    options = {"samples": samples, "degree": degree, "rtol": 1e-4, "rng": 0}
    result = fd.trace(grid(40, 40, shift=5.0), "log", method="stochastic-full", **options)
    assert_covers(result, np.log(grid_eigenvalues(40, 40, shift=5.0)).sum())
    assert result.converged or isinstance(samples, int) and degree
    if isinstance(samples, int):
        assert result.info["probes"] == samples * result.info["parts"]


@estimators
def test_a_fixed_degree_takes_one_probe_a_part_of_algorithm_1(method):
    A = grid(30, 30, disorder=1)
    result = fd.trace(A, "exp", method=method, degree=3, rng=0)
    parts = fd.DiagonalPattern.from_matrix(A).partition(3).max() + 1
    assert result.info["parts"] == result.info["probes"] == parts
    assert result.info["matvecs"] >= 6 * parts


@pytest.mark.parametrize("hermitian", [True, False])
@pytest.mark.parametrize("split", [False, True])
def test_the_deterministic_estimators_are_the_papers_sums(split, hermitian):
    A, k = banded(90, [-1, 0, 1, 9], hermitian=hermitian), 3
    pattern, total = fd.DiagonalPattern.from_matrix(A), 0.0
    parts = pattern.partition(k)
    for part in range(parts.max() + 1):
        rows = np.arange(90)
        if split:
            own = np.flatnonzero(parts == part)
            rows = np.unique(np.concatenate([pattern.delta(i, i, k) for i in own]))
        probe = parts[rows] == part
        total += probe @ exponential(A.toarray()[np.ix_(rows, rows)]) @ probe
    result = fd.trace(A, "exp", method="split" if split else "full", degree=k, rtol=1e-12)
    assert result.value == pytest.approx(total, rel=1e-11)
    assert result.error_kind == "bound"


def test_an_irregular_graph_is_partitioned_by_distance():
    A = fd.gallery.mesh(1500, rng=0)
    result = fd.trace(A, "exp", method="full", degree=4)
    assert result.info["parts"] < 150
    assert_covers(result, hermitian_trace(A, np.exp))


@pytest.mark.parametrize("method", ["full", "split", "stochastic-split"])
def test_without_a_bound_consecutive_degrees_decide(method):
    A = sp.csr_array(grid(24, 24) @ grid(24, 24) + grid(24, 24) + 2 * sp.eye_array(576))
    result = fd.trace(A, "log", method=method, rtol=1e-3, rng=0)
    assert result.error_kind == "estimate" and result.converged
    assert_covers(result, hermitian_trace(A, np.log))


@pytest.mark.parametrize("method", [*ESTIMATORS, "deflated"])
def test_breakdown_is_an_exact_answer(method):
    for A in 3 * sp.eye_array(500), sp.kron(sp.eye_array(250), [[3.0, 0], [0, 1]]):
        result = fd.trace(A, "log", method=method, rtol=1e-2, rng=0)
        assert_covers(result, np.log(A.diagonal()).sum())
        assert result.info["matvecs"] < 200 + 3 * result.info["probes"] or method == "deflated"


def test_quadrature_waits_for_an_isolated_eigenvalue():
    A = sp.block_diag([[[1e-4]], grid(3000, shift=3.0)], format="csr")
    options = {"spectrum": (1e-4, 5), "method": "stochastic-full", "rtol": 0.02, "rng": 0}
    result = fd.trace(aslinearoperator(A), "inv", **options)
    assert_covers(result, 1e4 + (1 / grid_eigenvalues(3000, shift=3.0)).sum())


def test_quadrature_waits_for_a_narrow_peak():
    def peak(x):
        return np.exp(-(((x - 0.61) / 0.02) ** 2))

    result = fd.trace(grid(3000), peak, method="stochastic-full", atol=3.0, rng=0)
    assert_covers(result, peak(grid_eigenvalues(3000)).sum())


@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_the_size_of_the_entries_does_not_matter(size):
    A = size * grid(30, 30, shift=5.0)
    result = fd.trace(A, "inv", method="stochastic-full", rtol=1e-3, rng=0)
    assert_covers(result, (1 / grid_eigenvalues(30, 30, shift=5.0)).sum() / size)


@pytest.mark.parametrize("method", ["stochastic-full", "deflated"])
def test_at_max_work_the_best_value_comes_back(method):
    A, exact = grid(60, 60, shift=4.1), np.log(grid_eigenvalues(60, 60, shift=4.1)).sum()
    with pytest.warns(fd.ConvergenceWarning, match="max_work"):
        result = fd.trace(A, "log", method=method, rtol=1e-10, max_work=1e9, rng=0)
    assert not result.converged and result.error < 0.02 * exact
    assert_covers(result, exact)


@pytest.mark.parametrize("kind", ["lattice", "hermitian", "unsymmetric"])
def test_an_operator_takes_plain_probes_and_they_are_counted(kind):
    A, seen = KINDS[kind], []
    operator = LinearOperator(A.shape, lambda x: seen.append(x) or A @ x, dtype=A.dtype)
    result = fd.trace(operator, "exp", method="stochastic-full", rtol=0.2, rng=0)
    assert_covers(result, np.trace(exponential(A)))
    assert result.info["parts"] == 1 and result.info["matvecs"] == len(seen)
    assert sum(np.ptp(np.abs(vector)) == 0 < np.abs(vector).max() for vector in seen) >= 32


@pytest.mark.parametrize(
    ("product", "cause"), [(lambda x: x * np.nan, "NaN"), (lambda x: x[1:], "wrong shape")]
)
def test_a_faulty_operator_is_named(product, cause):
    with pytest.raises(ValueError, match=f"LinearOperator.*{cause}"):
        fd.trace(LinearOperator((50, 50), product, dtype=float), "exp")


def test_a_function_that_is_not_finite_at_a_ritz_value_is_named():
    with pytest.raises(ValueError, match="not finite at .*Ritz value"):
        fd.trace(grid(30, 30), lambda x: np.log(x), method="stochastic-full", rng=0)


@pytest.mark.parametrize("method", [*ESTIMATORS, "deflated"])
def test_a_singular_laplacian_has_no_logarithm(method):
    A = grid(30, 30)
    with pytest.raises(ValueError, match="positive definite|singular"):
        fd.trace(A - sp.diags_array(A @ np.ones(900)), "log", method=method, rtol=1e-2, rng=0)


def test_the_seed_decides_and_global_state_does_not():
    options = {"method": "stochastic-full", "rtol": 1e-2}
    A = grid(30, 30, disorder=1)
    first, again, other = (fd.trace(A, "exp", rng=seed, **options).value for seed in (1, 1, 2))
    assert first == again != other
    assert fd.trace(A, "exp", rng=np.random.default_rng(1), **options).value == first


def test_deflation_meets_a_tight_tolerance_on_a_dominated_trace():
    A = with_clique(random_graph(800, 3), 30, 1.0)
    result = fd.trace(A, "exp", method="deflated", rtol=1e-8, rng=0)
    assert_covers(result, np.trace(hermitian_function(A, np.exp)))
    assert result.info["matvecs"] < 5000


@given(st.integers(1, 40), st.integers(0, 99), st.sampled_from([np.nan, -3.5, 3.5]))
def test_the_rules_integrate_powers_as_the_jacobi_matrix_does(m, seed, fixed):
    rng = np.random.default_rng(seed)
    diagonal, couplings = rng.uniform(-1, 1, (2, m))
    couplings[-1] = 0
    T = np.diag(diagonal) + np.diag(couplings[:-1], 1) + np.diag(couplings[:-1], -1)
    nodes, first = diagonal[None].copy(), np.zeros((1, m))
    quadrature.gauss_rules(nodes, couplings[None].copy(), fixed, first)
    if np.isnan(fixed):
        assert np.allclose(np.sort(nodes[0]), np.linalg.eigvalsh(T), rtol=0, atol=1e-13)
    elif m > 1:
        assert np.abs(nodes - fixed).min() < 1e-13
    for power in range(min(2 * m - 1, 6)):
        moment = np.linalg.matrix_power(T, power)[0, 0]
        assert (first**2 * nodes**power).sum() == pytest.approx(moment, abs=1e-12)


def test_a_callable_logarithm_is_kept_clear_of_zero():
    A = grid(40, 40)
    laplacian = A - sp.diags_array(A @ np.ones(1600))
    with pytest.raises(ValueError, match="singularity .* at 0"):
        fd.trace(laplacian, lambda x: np.log(x), method="stochastic-full", rtol=1e-2, rng=0)
    B = random_graph(300, 4)
    B = B + (1e-3 - np.linalg.eigvalsh(B.toarray())[0]) * sp.eye_array(300)
    result = fd.trace(B, lambda x: np.log(x), method="ball", rtol=1e-3)
    assert_covers(result, hermitian_trace(B, np.log))


@pytest.mark.slow
def test_a_narrow_window_is_not_taken_for_zero():
    def window(x):
        return (x > 0.6) & (x < 0.62)

    with pytest.warns(fd.ConvergenceWarning, match="max_work"):
        result = fd.trace(grid(4000), window, method="stochastic-full", rng=0, max_work=1e9)
    assert result.value > 0
    assert_covers(result, window(grid_eigenvalues(4000)).sum())
