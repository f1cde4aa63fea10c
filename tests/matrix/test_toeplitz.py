import pickle

import numpy as np
import pytest
from hypothesis import given

import fastdiag as fd
from oracles.toeplitz_cases import cases


@given(cases())
def test_conversions_match_the_definition(case):
    T, array = case.build(fd.Toeplitz), case.array
    assert (T.shape, T.dtype) == (array.shape, array.dtype)
    np.testing.assert_allclose(T.toarray(), array, rtol=0, atol=1e-15)
    assert T.tocsr().data.all()
    T.tocsr().check_format(full_check=True)


def test_long_stretches_of_equal_rows_are_filled():
    n = 5000
    csr = fd.Toeplitz({-2: 1.0, 0: 2.0, 3000: 3.0}, n).tocsr()
    assert csr.nnz == (n - 2) + n + (n - 3000)
    for k, value in (-2, 1), (0, 2), (3000, 3):
        assert (csr.diagonal(k) == value).all()


def test_it_holds_nothing_of_size_n():
    T = fd.Toeplitz.circulant({-1: 1, 1: 1j}, 10**15)
    assert len(pickle.dumps(T)) < 2000
    assert repr(T) == f"<{10**15}x{10**15} Toeplitz of complex128 with 4 diagonals>"


def test_it_copies_the_blocks():
    block = np.eye(2)
    T = fd.Toeplitz({0: block}, 1)
    block[0, 0] = 5
    assert T.toarray()[0, 0] == 1


@pytest.mark.parametrize("n", [0, 3])
def test_no_diagonals_make_the_zero_matrix(n):
    assert np.array_equal(fd.Toeplitz({}, n).toarray(), np.zeros((n, n)))


@pytest.mark.parametrize("make", [fd.Toeplitz, fd.Toeplitz.circulant])
@pytest.mark.parametrize(
    ("diagonals", "n", "error", "message"),
    [
        ([1, 2], 3, TypeError, "diagonals must map offsets"),
        ({0: 1}, 3.0, TypeError, "n must be an integer, not 3.0"),
        ({0: 1}, -1, ValueError, "n must not be negative"),
        ({0: 1}, 2**62, ValueError, "too large"),
        ({3: 1}, 3, ValueError, "offset 3, which is out of range"),
        ({-(2**70): 1}, 3, ValueError, "out of range"),
        ({0.5: 1}, 3, TypeError, "offsets in diagonals must be integers, not 0.5"),
        ({0: "x"}, 3, TypeError, r"diagonals\[0\] must hold real or complex"),
        ({1: np.nan}, 3, ValueError, r"diagonals\[1\] must be finite"),
        ({0: [1, 2]}, 3, ValueError, r"square block, but its shape is \(2,\)"),
        ({0: np.ones((2, 3))}, 3, ValueError, "square block"),
        ({0: [[1, 2], [3]]}, 3, ValueError, "square block"),
        ({0: np.eye(2), 1: np.eye(3)}, 3, ValueError, r"offset 1 has \(3, 3\)"),
        ({0: np.eye(2), 1: 1.0}, 3, ValueError, "one shape"),
    ],
)
def test_bad_input_is_named(make, diagonals, n, error, message):
    with pytest.raises(error, match=message):
        make(diagonals, n)


def test_a_conversion_beyond_the_cap_is_refused():
    T = fd.Toeplitz({0: 1.0}, 10**12)
    for convert in T.tocsr, T.toarray:
        with pytest.raises(fd.LimitError, match="max_memory"):
            convert()
    with pytest.raises(fd.LimitError, match="a stored matrix may have"):
        T.tocsr(max_memory=np.inf)
