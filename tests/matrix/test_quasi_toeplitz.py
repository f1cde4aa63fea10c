import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from scipy.sparse.linalg import LinearOperator

import fastdiag as fd
from oracles.toeplitz_cases import cases


def cube(case):
    """A^3 as a QuasiToeplitz and by dense products, and how far apart their entries may be."""
    result = fd.toeplitz_funm(case.build(fd.Toeplitz), lambda x: x**3, atol=1e-10, rtol=0)
    return result.value, np.linalg.matrix_power(case.array, 3), result.error + 1e-14


@pytest.mark.slow
@given(cases())
def test_every_way_to_read_it_gives_the_same_matrix(case):
    F, expected, error = cube(case)
    n, array = len(expected), F.toarray()
    assert np.abs(array - expected).max() <= error
    assert isinstance(F.tocsr(), sp.csr_array) and isinstance(F.todia(), sp.dia_array)
    assert np.array_equal(F.todia().toarray(), array)
    assert np.array_equal(F[np.arange(n)[:, None], np.arange(n)], array)
    assert F[-1, 0] == array[-1, 0] and np.isscalar(F[0, 0])
    for k in range(-n - 1, n + 2):
        assert np.array_equal(F.diagonal(k), array.diagonal(k))
    assert F.trace() == pytest.approx(array.trace(), abs=1e-12)
    assert np.array_equal(F.T.toarray(), array.T)
    assert np.array_equal(F.H.toarray(), array.conj().T)


@pytest.mark.slow
@given(cases())
def test_products_match_dense_ones(case):
    F = cube(case)[0]
    array, rng = F.toarray(), np.random.default_rng(0)
    block = rng.standard_normal((3, len(array))).T
    for x in block, block[:, 0], 1j * block, np.arange(len(array)):
        np.testing.assert_allclose(F @ x, array @ x, rtol=0, atol=1e-11)
    np.testing.assert_allclose(block.T @ F, block.T @ array, rtol=0, atol=1e-11)
    assert block.flags.writeable


@pytest.mark.parametrize("value", [0.5, np.array([[0.1, 0.2], [0.0, 0.3]])])
def test_a_product_in_many_tiles_and_chunks(value):
    F = fd.toeplitz_funm(fd.Toeplitz({-1: value, 7: value}, 50_000), "exp").value
    x = np.random.default_rng(0).standard_normal((F.shape[0], 2))
    np.testing.assert_allclose(F @ x, F.tocsr() @ x, rtol=0, atol=1e-13)


@pytest.fixture(scope="module")
def huge():
    return fd.toeplitz_funm(fd.Toeplitz({-1: 1.0, 1: 1.0}, 10**12), "exp").value


def test_it_is_a_small_linear_operator(huge):
    assert isinstance(huge, fd.QuasiToeplitz) and isinstance(huge, LinearOperator)
    saved = pickle.dumps(huge)
    assert len(saved) < 10_000
    assert pickle.loads(saved)[10**11, 10**11] == huge[100, 100]


@pytest.mark.parametrize("name", ["tocsr", "todia", "toarray", "diagonal"])
def test_a_conversion_beyond_the_cap_is_refused(huge, name):
    with pytest.raises(fd.LimitError, match="max_memory"):
        getattr(huge, name)()


def test_the_cap_is_that_of_the_call_unless_another_is_given():
    F = fd.toeplitz_funm(fd.Toeplitz({1: 1.0}, 10**5), "exp", max_memory=1e6).value
    with pytest.raises(fd.LimitError):
        F.tocsr()
    assert F.tocsr(max_memory=1e8).shape == F.shape


@pytest.mark.parametrize(
    ("key", "error"),
    [
        (0, TypeError),
        ((0, 1.0), TypeError),
        ((slice(2), 0), TypeError),
        ((10**12, 0), IndexError),
        ((0, -(10**12) - 1), IndexError),
    ],
)
def test_bad_indices_are_refused(huge, key, error):
    with pytest.raises(error):
        huge[key]
