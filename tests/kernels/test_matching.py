"""The kernels for scaling, matching and block triangular form, against scipy and naive twins."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components, structural_rank

from fastdiag.core.csr import frozen
from fastdiag.factorization.scaling import StructurallySingular
from fastdiag.factorization.scaling import scaling as matched
from fastdiag_kernels.ordering import blocks, scaling
from oracles import orderings


def graded(seed, n=40, per_row=3):
    rng = np.random.default_rng(seed)
    return (rng.random((n, n)) < per_row / n) * 2.0 ** rng.integers(-30, 30, (n, n))


@pytest.mark.parametrize("seed", range(30))
def test_the_matching_has_nearly_the_largest_product_and_its_scales_show_it(seed):
    dense = graded(seed, per_row=5) * (1 - np.identity(40))
    csr = frozen(sp.csr_array(dense))
    if structural_rank(sp.csr_array(dense)) < 40:
        with pytest.raises(StructurallySingular):
            matched(csr, False)
        return
    left, right, rows = matched(csr, False)
    scaled = left[:, None] * dense * right
    assert sorted(rows) == list(range(40))
    assert scaled.max() < 2 and scaled[rows].diagonal().min() >= 0.5
    costs = -np.log2(dense, where=dense > 0, out=np.full(dense.shape, -1e6))
    assert costs[rows].trace() <= costs[linear_sum_assignment(costs)].sum() + 40


def test_a_large_diagonal_stays_in_place():
    assert matched(frozen(sp.csr_array(np.identity(9) + 3 * np.eye(9, k=1))), False).rows is None


@pytest.mark.parametrize("seed", range(10))
def test_strong_components_give_a_block_lower_triangular_form(seed):
    csr = frozen(sp.csr_array(graded(seed, per_row=1.5)))
    rows, labels = np.random.default_rng(seed).permutation(40).astype(np.int32), np.full(40, -1)
    count = blocks.strong_components(csr.indptr, csr.indices, rows, labels)
    expected = connected_components(csr[rows], connection="strong")
    assert count == expected[0] == len(set(zip(labels, expected[1], strict=True)))
    i, j = csr[rows].nonzero()
    assert (labels[i] >= labels[j]).all() and set(labels) == set(range(count))


@pytest.mark.parametrize("seed", range(6))
def test_the_parity_of_a_permutation_is_its_determinant(seed):
    permutation = np.random.default_rng(seed).permutation(9).astype(np.int32)
    expected = np.linalg.det(np.identity(9)[permutation]) < 0
    assert blocks.is_odd(permutation) == expected


def test_geometric_scales_undo_a_grading():
    rng = np.random.default_rng(0)
    left, right = 2.0 ** rng.integers(-50, 50, (2, 20))
    signs = np.sign(graded(0, 20, 8)) + np.eye(20, k=1)
    csr = frozen(sp.csr_array(left[:, None] * np.sign(signs) * right))
    scaling.geometric_powers(csr.indptr, csr.indices, csr.data, powers := np.zeros((2, 20)))
    rows, cols = csr.nonzero()
    np.testing.assert_allclose(np.log2(csr.data) + powers[0, rows] + powers[1, cols], 0, atol=1e-6)


@pytest.mark.parametrize("phase", [1.0, 0.6 + 0.8j])
def test_equilibration_is_ruiz_s_iteration(phase):
    rng = np.random.default_rng(4)
    dense = phase * rng.standard_normal((23, 23)) * 10.0 ** rng.integers(-40, 40, (23, 23))
    dense[rng.random((23, 23)) < 0.7] = dense[5] = dense[:, 7] = 0
    csr, left, right = frozen(sp.csr_array(dense)), np.ones(23), np.ones(23)
    scaling.equilibrate(csr.indptr, csr.indices, csr.data, left, right)
    assert np.array_equal([left, right], orderings.ruiz_scales(dense))
    sizes = left[:, None] * np.maximum(abs(dense.real), abs(dense.imag)) * right
    largest = np.append(sizes.max(axis=0), sizes.max(axis=1))
    assert ((largest == 0) | (largest >= 0.5) & (largest < 2)).all()


def test_listed_entries_are_scaled_by_their_row_and_their_column():
    rng = np.random.default_rng(5)
    (rows, cols), (left, right, sizes) = rng.integers(11, size=(2, 7)), rng.random((3, 11))
    values = rng.standard_normal(7)
    expected = values * (left[rows] * right[cols])
    largest = scaling.scale_entries(rows, cols, left, right, sizes, values)
    assert np.array_equal(values, expected)
    assert largest == (sizes[rows] * sizes[cols]).max()
