"""A sequence that has not moved yet has not settled, and `error` describes what ran."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import fastdiag as fd
from fastdiag.methods.krylov import projection
from oracles.closed_forms import path, path_function, path_modes, population
from oracles.dense import assert_covers, hermitian_function

quiet = pytest.mark.filterwarnings("ignore::fastdiag.ConvergenceWarning")
both_forms = pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])


@pytest.mark.slow
@both_forms
@pytest.mark.parametrize("shift", [0, -1, 1])
def test_arnoldi_waits_for_a_population_to_arrive(form, shift):
    Q, law = population(160, 70.0, 10)
    A, growth = form(Q + shift * sp.eye_array(160)), np.exp(10 * shift)
    options = {"atol": 1e-9 * growth, "method": "krylov"}
    assert_covers(fd.apply(A, fd.functions.exp(10), np.identity(160)[0], **options), growth * law)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("method", ["full", "split", "stochastic-split"])
def test_adaptive_modes_wait_for_a_far_jump(method):
    result = fd.trace(path(600), lambda x: 1.0 * (x < -1.9), rtol=0.1, method=method, max_work=2e9)
    assert_covers(result, (path_modes(600) < -1.9).sum())


def test_toeplitz_admits_that_it_has_not_settled_at_a_far_jump():
    options = {"rtol": 0.1, "method": "toeplitz", "max_work": 2e9}
    with pytest.warns(fd.ConvergenceWarning, match="have not settled"):
        result = fd.trace(path(600), lambda x: 1.0 * (x < -1.9), **options)
    assert abs(result.value - (path_modes(600) < -1.9).sum()) <= min(result.error, 6)


@pytest.mark.slow
@pytest.mark.parametrize("f", [fd.functions.power(2.5), lambda x: x**2.5])
def test_nothing_extrapolates_past_a_singularity(f):
    with pytest.warns(fd.ConvergenceWarning, match="not smooth"):
        result = fd.toeplitz_funm(fd.Toeplitz({0: 1.0, 1: -1.01}, 10**4), f, rtol=1e-4)
    assert result.error == np.inf


def peak(x):
    return np.exp(-(((x - path_modes(300)[100]) / 1e-8) ** 2))


@pytest.mark.parametrize("method", ["sweep", "ball", "toeplitz", "full", "stochastic-full"])
def test_equal_samples_give_no_bound(method):
    with pytest.warns(fd.ConvergenceWarning, match="same value at every point"):
        result = fd.trace(path(300), peak, method=method)
    assert (result.error, result.error_kind) == (np.inf, "estimate")


@both_forms
def test_equal_samples_do_not_stop_lanczos_in_silence(form):
    with pytest.warns(fd.ConvergenceWarning, match="same value at every point"):
        assert fd.apply(form(path(300)), peak, np.ones(300), method="krylov").error == np.inf


def test_eigenvalues_find_a_peak_that_samples_miss():
    assert_covers(fd.trace(path(300), peak), 1.0)


@quiet
def test_narrow_resonance_between_the_samples():
    A, z = np.array([[3e12, 1], [1, 1e12]]), 1e12 + 0.1j
    result = fd.diagonal(A, fd.functions.resolvent(z), method="ball", spectrum=(0, 4e12))
    assert_covers(result, np.linalg.inv(z * np.identity(2) - A).diagonal())


@pytest.mark.parametrize(
    ("f", "scalar", "main"),
    [("sqrt", np.sqrt, 2), ("inv", np.reciprocal, 2 + 2**-18), ("log", np.log, 2 + 2**-22)],
)
def test_lanczos_proves_its_error_on_a_stored_matrix(f, scalar, main, only):
    only(projection.estimate)
    b = np.random.default_rng(0).standard_normal(120)
    result = fd.apply(path(120, main), f, b, method="krylov", rtol=1e-4)
    assert_covers(result, path_function(120, scalar(main + path_modes(120))) @ b)
    assert result.error_kind == "bound" and result.degree < 400


@pytest.mark.parametrize("method", ["full", "split"])
def test_probing_evaluates_the_degree_that_it_reports(method):
    A = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(40, 40))
    result = fd.trace(A, fd.functions.resolvent(0.1), method=method, degree=600)
    assert_covers(result, (1 / (0.1 - 1j * path_modes(40))).sum())
    assert result.error < 1e-7


@quiet
@pytest.mark.parametrize("method", ["dense", "sweep", "krylov", "stochastic-full"])
@pytest.mark.parametrize("coupling", [0, 1e-12])
def test_rounding_inside_a_callable_is_measured(method, coupling):
    A = sp.diags_array(np.linspace(3e-12, 1e-10, 40)) + coupling * path(40)
    exact, f = hermitian_function(A, np.log1p), lambda x: np.log(1 + x)
    if method == "krylov":
        assert_covers(fd.apply(aslinearoperator(A), f, np.ones(40), method=method), exact.sum(0))
    else:
        assert_covers(fd.trace(A, f, method=method, rng=0), exact.trace())


def test_callable_in_single_precision():
    result = fd.diagonal(path(50), lambda x: np.exp(x.astype(np.float32)), rtol=1e-4)
    assert_covers(result, path_function(50, np.exp(path_modes(50))).diagonal())


@quiet
@pytest.mark.parametrize("method", ["krylov", "dense"])
@pytest.mark.parametrize("declared", [np.float32, float])
@pytest.mark.parametrize("drift", [0, 0.25])
def test_precision_of_an_operator_is_in_the_error(method, declared, drift):
    A = path(80) / 3 + drift * sp.eye_array(80, k=1)
    single = A.astype(np.float32)
    operator = LinearOperator(
        A.shape, lambda x: (single @ x.astype(np.float32)).astype(declared), dtype=declared
    )
    result = fd.apply(operator, "exp", np.ones(80), rtol=1e-12, method=method)
    series = np.cumprod([1.0, *1 / np.arange(1, 30)])
    exact = sum(c * np.linalg.matrix_power(A.toarray(), k).sum(1) for k, c in enumerate(series))
    assert_covers(result, exact)
    assert not result.converged and result.error < 1e-2


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(("form", "degree"), [(aslinearoperator, None), (sp.csr_array, 0)])
def test_few_probes_that_agree_by_luck_prove_nothing(form, degree):
    A = form(sp.block_diag([np.ones((3, 3)), sp.csr_array((30, 30))]))
    options = {"samples": 8, "degree": degree, "method": "stochastic-full"}
    results = [fd.trace(A, "exp", rng=seed, **options) for seed in range(100)]
    assert sum(abs(one.value - np.exp(3) - 32) > one.error for one in results) <= 1


def test_no_call_draws_from_the_global_random_state():
    A = np.random.default_rng(0).random((12, 12)) + 2 * np.identity(12)
    before = np.random.get_state()  # noqa: NPY002
    for f in "log", "entropy", "exp", fd.functions.power(0.3):
        fd.funm(A, f, method="dense")
        fd.apply(aslinearoperator(A), f, np.ones(12), method="krylov")
    assert all(map(np.array_equal, before, np.random.get_state()))  # noqa: NPY002
