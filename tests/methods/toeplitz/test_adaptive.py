import numpy as np
import pytest
import scipy.linalg

import fastdiag as fd
from oracles.algorithm2 import toeplitz_array

# Every enclosure of these holds 0, and yet their inverses decay from the diagonal.
CAUSAL = {0: 1.0, 1: 1.0, 2: 0.35}
GAPPED = {-1: 0.3 * np.eye(2), 0: np.diag([1.5, -1.5]) + 0.2, 1: 0.3 * np.eye(2)}


def assert_within(result, expected):
    assert (result.method, result.error_kind) == ("toeplitz", "estimate")
    assert np.abs(np.asarray(result) - expected).max() <= result.error


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [False, True])
@pytest.mark.parametrize("diagonals", [CAUSAL, GAPPED], ids=["causal", "gapped"])
def test_the_estimate_covers_the_error(diagonals, wrap):
    T = (fd.Toeplitz.circulant if wrap else fd.Toeplitz)(diagonals, 150)
    inverse = np.linalg.inv(toeplitz_array(diagonals, 150, wrap))
    b, options = np.ones(len(inverse)), {"method": "toeplitz", "rtol": 1e-4, "atol": 1e-4}
    assert_within(fd.toeplitz_funm(T, "inv", **options), inverse)
    assert_within(fd.trace(T, "inv", **options), inverse.trace())
    assert_within(fd.apply(T, "inv", b, **options), inverse @ b)


def test_a_fixed_degree_gets_an_honest_error():
    result = fd.toeplitz_funm(fd.Toeplitz(GAPPED, 100), "inv", degree=3)
    assert result.degree == 3 and result.error < 0.05
    assert_within(result, np.linalg.inv(toeplitz_array(GAPPED, 100)))


def test_entries_that_decay_like_a_power_of_the_distance():
    laplacian = {-1: -1.0, 0: 2.0, 1: -1.0}
    result = fd.toeplitz_funm(fd.Toeplitz(laplacian, 10**9), "sqrt", rtol=1e-3)
    distances = np.arange(500)
    expected = 4 / np.pi / (1 - 4 * distances**2)
    assert np.abs(result.value[10**8, 10**8 + distances] - expected).max() <= result.error


def test_a_small_matrix_ends_with_the_exact_answer():
    array = toeplitz_array({-1: 1.0, 0: 0.3, 1: 1.0}, 12)
    assert_within(fd.toeplitz_funm(array, "inv", rtol=1e-10), scipy.linalg.inv(array))


def test_entries_that_do_not_decay_are_not_called_converged():
    with pytest.warns(fd.ConvergenceWarning, match="have not settled"):
        result = fd.toeplitz_funm(fd.Toeplitz({-1: -1.0, 0: 2.0, 1: -1.0}, 10**9), "inv")
    assert result.error == np.inf


@pytest.mark.parametrize(
    ("diagonals", "f", "message"),
    [({-1: 1.0, 1: 1.0}, "log", "not positive definite"), ({1: 1.0}, "inv", "singular")],
)
def test_a_function_that_does_not_exist_is_an_error(diagonals, f, message):
    with pytest.raises(ValueError, match=message):
        fd.toeplitz_funm(fd.Toeplitz(diagonals, 10**9), f)
