import numpy as np
import pytest
from hypothesis import given

import fastdiag as fd
from fastdiag.core import Memory
from fastdiag.matrix.structured import ToeplitzMatrix
from fastdiag.spectrum import gershgorin
from oracles.toeplitz_cases import cases

LARGE = {"sizes": (65, 66, 80), "blocks": (1, 2)}  # too large to be their own surrogates


@given(cases())
def test_its_facts_are_those_of_the_entries(case):
    matrix, array = ToeplitzMatrix(case.build(fd.Toeplitz), None), case.array
    rows, cols = np.nonzero(array)
    assert (matrix.n, matrix.nnz) == (len(array), len(rows))
    assert matrix.offsets.tolist() == sorted(set(cols - rows))
    assert matrix.hermitian == np.allclose(array, array.conj().T, rtol=0, atol=1e-15)
    vector = np.arange(len(array)) + 1j
    np.testing.assert_allclose(matrix.multiply(vector), array @ vector, rtol=0, atol=1e-12)
    assert "csr" not in vars(matrix)
    assert not matrix.csr.data.flags.writeable


@given(cases(hermitian=True, **LARGE))
def test_the_surrogates_intervals_hold_the_spectrum(case):
    surrogate = ToeplitzMatrix(case.build(fd.Toeplitz), None).surrogate
    eigenvalues = np.linalg.eigvalsh(case.array)
    assert surrogate.n < len(eigenvalues)
    for low, high in gershgorin.interval(surrogate), gershgorin.scaled_interval(surrogate):
        assert low <= eigenvalues[0] and eigenvalues[-1] <= high


@pytest.mark.slow
@given(cases(**LARGE))
def test_the_surrogate_bounds_norms_and_the_numerical_range(case):
    small, array = ToeplitzMatrix(case.build(fd.Toeplitz), None).surrogate, case.array
    for norm in 1, np.inf:
        assert np.linalg.norm(array, norm) <= np.linalg.norm(small.csr.toarray(), norm) + 1e-14
    parts = (array + array.conj().T) / 2, (array - array.conj().T) / 2j
    for part, (low, high) in zip(parts, gershgorin.numerical_box(small), strict=True):
        eigenvalues = np.linalg.eigvalsh(part)
        assert low - 1e-13 <= eigenvalues[0] and eigenvalues[-1] <= high + 1e-13


@pytest.mark.parametrize("twist", [1, -1, 1j, 0.5])
def test_a_wrapped_diagonal_counts_once(twist):
    n = 10**9
    ring = fd.Toeplitz({-1: 1, 1: 1, n - 1: twist, 1 - n: np.conj(twist)}, n)
    assert ToeplitzMatrix(ring, None).surrogate.survey.gershgorin == (-2, 2)


def test_a_skew_part_of_the_size_of_rounding_is_removed_and_counted():
    matrix = ToeplitzMatrix(fd.Toeplitz({-1: 0.1 + 0.2, 1: 0.3}, 100), None)
    assert matrix.hermitian and 0 < matrix.defect <= matrix.surrogate.defect
    assert (matrix.csr != matrix.csr.T).nnz == 0


def test_entries_beyond_the_cap_are_refused():
    with pytest.raises(fd.LimitError, match="max_memory, or use toeplitz_funm"):
        _ = ToeplitzMatrix(fd.Toeplitz({1: 1.0}, 10**6), Memory(1e5)).csr


def test_rows_that_overflow_are_refused():
    with pytest.raises(ValueError, match="add up to infinity"):
        ToeplitzMatrix(fd.Toeplitz({0: 1e308, 1: 1e308}, 5), None)
