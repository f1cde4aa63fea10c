import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

import fastdiag as fd
from fastdiag.planning import solving
from oracles.algorithm2 import algorithm_2, toeplitz_array
from oracles.toeplitz_cases import cases

HEAT = {-1: 1.0, 0: -2.0, 1: 1.0}
FUNCTIONS = [
    ("exp", scipy.linalg.expm),
    (np.cosh, scipy.linalg.coshm),
    (fd.functions.exp(-1j), lambda A: scipy.linalg.expm(-1j * A)),
]


def assert_within(result, expected):
    assert (result.method, result.error_kind) == ("toeplitz", "bound")
    assert np.abs(np.asarray(result) - expected).max() <= result.error


@pytest.mark.slow
@settings(max_examples=100)
@given(cases(), st.sampled_from(FUNCTIONS), st.sampled_from([None, None, 0, 3, 6]))
def test_the_error_covers_every_quantity(case, function, degree):
    T, (f, dense) = case.build(fd.Toeplitz), function
    F, rng = dense(case.array), np.random.default_rng(0)
    (rows, cols), b = rng.integers(len(F), size=(2, 5)), rng.standard_normal((len(F), 2))
    options = {"method": "toeplitz", "degree": degree, "rtol": 1e-8, "atol": 1e-8}
    assert_within(fd.trace(T, f, **options), F.trace())
    assert_within(fd.diagonal(T, f, **options), F.diagonal())
    assert_within(fd.entries(T, f, rows, cols, **options), F[rows, cols])
    assert_within(fd.funm(T, f, **options), F)
    assert_within(fd.toeplitz_funm(T, f, **options), F)
    assert_within(fd.apply(T, f, b, **options), F @ b)


@pytest.mark.slow
@given(cases(blocks=(1,)), st.integers(0, 4))
def test_a_fixed_degree_gives_the_papers_values(case, k):
    expected, size = algorithm_2(case.array, scipy.linalg.expm, k)
    result = fd.toeplitz_funm(case.array, "exp", degree=k)
    assert result.info["submatrix_size"] == size
    np.testing.assert_allclose(result.value.toarray(), expected, rtol=1e-12, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(("g", "size"), [(2, 25), (5, 53), (20, 85)])
def test_table_1(g, size):
    ring = {0: 4.0, 1: -1.0, -1: -1.0, g: -1.0, -g: -1.0}
    array = 0.01 * toeplitz_array(ring, 1000, wrap=True)
    result = fd.toeplitz_funm(sp.csr_array(array), "exp", degree=6)
    assert result.info["submatrix_size"] == size
    assert np.linalg.norm(result.value.toarray() - scipy.linalg.expm(array), np.inf) < 1e-11
    huge = fd.toeplitz_funm(fd.Toeplitz.circulant(ring, 10**9), fd.functions.exp(0.01), degree=6)
    assert huge.info == result.info


@pytest.mark.parametrize("degree", [None, 18])
def test_a_callable_is_right_on_a_defective_matrix(degree):
    array = toeplitz_array({0: 0.5, 1: 1.0, 3: -0.3}, 60)
    result = fd.toeplitz_funm(array, np.cosh, rtol=1e-11, degree=degree)
    assert result.error < 1e-10
    assert_within(result, scipy.linalg.coshm(array))


def test_a_queue_with_batch_arrivals():
    phases, single = np.array([[-3.0, 1.0], [0.5, -2.0]]), np.array([[1.0, 0.5], [0.0, 1.0]])
    queue = {0: phases, 1: single, 4: 0.5 * np.eye(2)}
    result = fd.toeplitz_funm(fd.Toeplitz(queue, 120), "exp", rtol=1e-10)
    assert_within(result, scipy.linalg.expm(toeplitz_array(queue, 120)))


@pytest.mark.parametrize("make", [fd.Toeplitz, fd.Toeplitz.circulant])
def test_a_quantum_walk_on_a_long_line_is_given_by_bessel_functions(make):
    t, steps, n = 20.0, np.arange(60), 10**9
    walk = fd.toeplitz_funm(make({-1: 1.0, 1: 1.0}, n), fd.functions.exp(-1j * t), rtol=1e-8)
    expected = (-1j) ** steps * scipy.special.jv(steps, 2 * t)
    assert np.abs(walk.value[n // 2, n // 2 + steps] - expected).max() <= walk.error


def test_a_submatrix_too_large_for_a_dense_function_gets_the_recurrence():
    array = toeplitz_array({-40: 0.5, -1: 0.5, 1: 0.5, 40: 0.5}, 800)
    eigenvalues, vectors = np.linalg.eigh(array)
    result = fd.toeplitz_funm(array, "exp", degree=22)
    assert result.info["submatrix_size"] > 600 and result.error < 1e-12
    assert_within(result, (vectors * np.exp(eigenvalues)) @ vectors.T)


@pytest.mark.parametrize("degree", [None, 12])
def test_a_list_of_functions(degree):
    array = toeplitz_array(HEAT, 50)
    expected = np.array([scipy.linalg.expm(array).diagonal(), scipy.linalg.cosm(array).diagonal()])
    for quantity, value in (fd.diagonal, expected), (fd.trace, expected.sum(axis=1)):
        result = quantity(array, ["exp", "cos"], method="toeplitz", degree=degree)
        assert (result.error >= np.abs(result.value - value).T).all()


def test_a_far_entry_converges_on_the_scale_of_the_diagonal():
    result = fd.entries(fd.Toeplitz(HEAT, 10**9), "exp", [0], [10**8])
    assert result.converged and result.value[0] == 0


def test_a_long_trace_has_the_closed_form():
    n = 10**12
    expected = (n + 1) * scipy.special.ive(0, 2) - (1 + np.exp(-4)) / 2
    assert_within(fd.trace(fd.Toeplitz(HEAT, n), "exp", rtol=1e-12), expected)


def test_memory_does_not_depend_on_n():
    peaks = []
    for n in 10**4, 10**4, 10**9:
        tracemalloc.start()
        fd.toeplitz_funm(fd.Toeplitz(HEAT, n), "exp")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize("call", [fd.trace, fd.diagonal])
def test_auto_takes_this_method_and_stores_no_entries(call):
    problem = call.states(fd.Toeplitz(HEAT, 10**5), "exp")
    assert solving.solve(problem).method == "toeplitz"
    assert "csr" not in vars(problem.matrix)
    assert call(problem.matrix.csr, "exp").method == "toeplitz"


def test_an_executor_gives_the_same_bits():
    T = fd.Toeplitz({-100: 1.0, -1: 1.0, 1: 1.0, 100: 1.0}, 10**6)
    with ThreadPoolExecutor(2) as executor:
        pooled = fd.trace(T, "exp", rtol=1e-11, method="toeplitz", executor=executor)
    assert pooled.value == fd.trace(T, "exp", rtol=1e-11, method="toeplitz").value


def test_an_answer_beyond_the_cap_names_the_remedy():
    with pytest.raises(fd.LimitError, match="use toeplitz_funm"):
        fd.funm(fd.Toeplitz(HEAT, 10**12), "exp", method="toeplitz")
