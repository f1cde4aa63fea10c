import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from fastdiag import gallery


def by_sites(shape, hopping, periodic):
    sites = list(np.ndindex(shape))
    A = np.zeros((len(sites),) * 2, dtype=complex)
    for i, site in enumerate(sites):
        for axis, side in enumerate(shape):
            if periodic or site[axis] + 1 < side:
                j = sites.index((*site[:axis], (site[axis] + 1) % side, *site[axis + 1 :]))
                A[i, j] += hopping
                A[j, i] += np.conj(hopping)
    return A


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("hopping", [-1.0, 0.0, 0.5 + 2j])
@pytest.mark.parametrize("disorder, shift", [(0, 0), (0, 3), (2, 0.5)])
@pytest.mark.parametrize("shape", [(1,), (2,), (7,), (3, 5), (4, 1), (1, 2, 3), (4, 3, 5)])
def test_a_lattice_joins_neighbours(shape, disorder, shift, hopping, periodic):
    A = gallery.lattice(
        shape, disorder=disorder, hopping=hopping, shift=shift, periodic=periodic, rng=0
    )
    potential = np.random.default_rng(0).uniform(-disorder, disorder, np.prod(shape)) + shift
    expected = by_sites(shape, hopping, periodic) + np.diag(potential)
    np.testing.assert_allclose(A.toarray(), expected, rtol=0, atol=2e-15)
    assert A.format == "csr" and A.has_canonical_format and A.data.all()
    assert A.indices.dtype == np.int32
    assert np.iscomplexobj(A.data) <= np.iscomplexobj(hopping)


@pytest.mark.parametrize("n, g", [(2, 1), (10, 5), (11, 2), (50, 20)])
def test_a_ring_laplacian_has_the_spectrum_of_its_symbol(n, g):
    angles = 2 * np.pi * np.arange(n) / n
    expected = np.sort(4 - 2 * np.cos(angles) - 2 * np.cos(g * angles))
    A = gallery.ring_laplacian(n, g).toarray()
    assert (A == A.T).all()
    np.testing.assert_allclose(np.linalg.eigvalsh(A), expected, atol=1e-13)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("hermitian", [False, True])
def test_a_multidiagonal_matrix_fills_its_diagonals(hermitian, dtype):
    A = gallery.multidiagonal(20, [-7, 0, 2, 7], hermitian=hermitian, dtype=dtype, rng=1).toarray()
    offsets = [-7, 0, 2, 7] + [-2] * hermitian
    assert ((A != 0) == np.isin(-np.subtract.outer(range(20), range(20)), offsets)).all()
    assert A.dtype == dtype and np.abs(A.real).max() <= 1 and A.imag.any() == (dtype is complex)
    assert (A.conj().T == A).all() == hermitian
    assert gallery.multidiagonal(3, [], hermitian=hermitian).nnz == 0


def test_a_mesh_is_a_connected_planar_graph_with_many_diagonals():
    A = gallery.mesh(300, rng=0)
    assert (A != A.T).nnz == 0 and set(A.data) == {1} and not A.diagonal().any()
    assert 2.8 * 300 < A.nnz / 2 <= 3 * 300 - 6
    assert connected_components(A)[0] == 1
    assert len(set(A.tocoo().col - A.tocoo().row)) > 300
    assert (gallery.mesh(300, rng=0) != A).nnz == 0


@pytest.mark.parametrize(
    "call, error, words",
    [
        (lambda: gallery.lattice((2, 2, 2, 2)), ValueError, "1, 2 or 3 sides"),
        (lambda: gallery.lattice((3, 0)), ValueError, "shape must be at least 1"),
        (lambda: gallery.lattice(2.5), TypeError, "shape must be an integer"),
        (lambda: gallery.lattice((10**5, 10**5)), ValueError, "shorter sides"),
        (lambda: gallery.lattice(3, disorder=-1), ValueError, "disorder"),
        (lambda: gallery.lattice(3, hopping=np.nan), ValueError, "hopping"),
        (lambda: gallery.ring_laplacian(5, 5), ValueError, "g must be less than n"),
        (lambda: gallery.multidiagonal(5, [9]), ValueError, "offsets holds 9"),
        (lambda: gallery.multidiagonal(5, [0], dtype=int), TypeError, "dtype"),
        (lambda: gallery.mesh(2), ValueError, "n must be at least 3"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
