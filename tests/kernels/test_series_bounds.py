"""Clenshaw's recurrence, the Collatz-Wielandt step and the tiny exponential, called directly."""

import numpy as np
import pytest

from fastdiag.matrix.stored import stored_matrix
from fastdiag_kernels.matrix.perron import power_step
from fastdiag_kernels.polynomial import taylor
from fastdiag_kernels.polynomial.clenshaw import largest_terms
from oracles.series_bounds import clenshaw_maxima, comparison_matrix, taylor_exponential


def sparse_array(rng, n):
    array = rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.5)
    array[0, 0], array[n // 2] = -1.0, 0
    return array


@pytest.mark.parametrize("count", [2, 3, 14])
@pytest.mark.parametrize(
    ("q", "paired"), [(1.0, False), (1.0, True), (0.4, False), (0.0, False), (-0.7, False)]
)
def test_clenshaw_terms_are_sums_of_polynomials_of_the_second_kind(count, q, paired):
    rng = np.random.default_rng(count)
    weights = rng.standard_normal((count, 4)) + 1j * rng.standard_normal((count, 4))
    if not paired:
        weights[:, 1:] = 0
    angles = rng.uniform(0, 2 * np.pi, 11)
    work, squares = np.zeros((len(angles), 4), complex), np.zeros(count)
    work[:, 2:] = 2 * np.cos(np.outer(angles, [count - 1, count]))
    largest_terms(weights, q, np.exp(1j * angles), work, squares)
    assert squares[0] == 0
    np.testing.assert_allclose(squares[1:], clenshaw_maxima(weights, q, angles), rtol=1e-11)


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("phase", [1.0, 0.6 + 0.8j])
@pytest.mark.parametrize(("start", "stop"), [(0, 13), (3, 8)])
def test_a_power_step_writes_its_rows_and_bounds_their_ratios(sign, phase, start, stop):
    rng = np.random.default_rng(1)
    array, shift = phase * sparse_array(rng, 13), 4.0
    csr, x, image = stored_matrix(array).csr, rng.uniform(0.1, 1, 13), np.full(13, np.nan)
    arrays = csr.indptr, csr.indices, csr.data
    bound, largest = power_step(arrays, sign, shift, x, image, start, stop)
    product, rows = comparison_matrix(array, sign) @ x, slice(start, stop)
    expected = np.full(13, np.nan)
    expected[rows] = (product + shift * x)[rows]
    np.testing.assert_allclose(image, expected, rtol=1e-13)
    assert bound == pytest.approx((product / x)[rows].max(), rel=1e-13)
    assert largest == image[rows].max()


@pytest.mark.parametrize("n", [3, 16, 17, 35])
@pytest.mark.parametrize("squarings", [0, 1, 2])
@pytest.mark.parametrize(("sign", "absolute"), [(1, False), (1, True), (-1, True)])
def test_the_tiny_exponential_matches_the_plain_series(n, squarings, sign, absolute):
    array = sparse_array(np.random.default_rng(n), n)
    array = np.abs(array) if absolute else array
    t = sign * 2.0**squarings / float(np.linalg.norm(array, np.inf))
    csr, lanes = stored_matrix(array).csr, (0,) * taylor.WIDTH
    work = np.zeros((2, n, -(-n // taylor.WIDTH) * taylor.WIDTH))
    arrays = csr.indptr, csr.indices, csr.data
    row_sum, nonnegative = taylor.exponential(*arrays, t, squarings, work, lanes)
    exact = taylor_exponential(t * array)
    np.testing.assert_allclose(work[squarings % 2, :, :n], exact, rtol=0, atol=1e-13)
    assert not work[:, :, n:].any()
    assert row_sum == pytest.approx(exact.sum(axis=1).max(), rel=1e-13)
    assert nonnegative == (absolute and sign > 0)
