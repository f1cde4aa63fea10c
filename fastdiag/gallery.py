"""Test matrices, for examples and benchmarks. Each is a ``scipy.sparse.csr_array``."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from fastdiag.api.diagonal_pattern import DiagonalPattern
from fastdiag.core import MAX_ROWS, checks
from fastdiag.core.options import Seed

__all__ = ["lattice", "mesh", "multidiagonal", "ring_laplacian"]


def lattice(
    shape: int | Sequence[int],
    *,
    disorder: float = 0.0,
    hopping: complex = -1.0,
    shift: float = 0.0,
    periodic: bool = False,
    rng: Seed | None = None,
) -> sp.csr_array:
    """Anderson's Hamiltonian: hopping between nearest neighbours, and a random potential.

    Parameters
    ----------
    shape
        One to three sides. Sites are numbered in C order, so ``value.reshape(shape)`` lays a
        diagonal out on the lattice.
    disorder, shift
        The potential is uniform in ``[-disorder, disorder]``, plus `shift`. With a shift of twice
        the dimension and no disorder, this is the finite-difference Laplacian.
    hopping
        The entry from a site to the next along an axis. The way back has its conjugate.
    periodic
        Whether each axis is a ring. On a side of 1 or 2, bonds that coincide add up.
    rng : int or numpy.random.Generator, optional
        The source of the potential.

    Examples
    --------
    >>> lattice(3, shift=2.0).toarray()
    array([[ 2., -1.,  0.],
           [-1.,  2., -1.],
           [ 0., -1.,  2.]])
    """
    sides = _sides(shape)
    disorder, generator = checks.not_negative("disorder", disorder), checks.generator("rng", rng)
    weights = {0: checks.finite("shift", shift, real=True)}
    hopping = checks.finite("hopping", hopping)
    bonds = list(_bonds(sides, periodic))
    for offset, _, forward in bonds:
        weights[offset] = weights.get(offset, 0) + (hopping if forward else hopping.conjugate())
    offsets = sorted(weights)
    middle = offsets.index(0)
    present = np.zeros((*sides, len(offsets)), dtype=bool)
    present[..., middle] = bool(disorder or weights[0])
    for offset, sites, _ in bonds:
        present[(*sites, ..., offsets.index(offset))] |= weights[offset] != 0
    present = present.reshape(-1, len(offsets))
    matrix = _from_stencil(offsets, np.array([weights[offset] for offset in offsets]), present)
    if disorder:
        # In each row, the diagonal entry follows the entries that are present to its left.
        places = matrix.indptr[:-1] + sum(present.T[:middle], np.int8(0))
        matrix.data[places] += generator.uniform(-disorder, disorder, len(present))
    return matrix


def _sides(shape: Any) -> tuple[int, ...]:
    """The checked side lengths of a lattice."""
    sides = tuple(
        checks.count("shape", side, least=1) for side in (shape if np.ndim(shape) else [shape])
    )
    if not 1 <= len(sides) <= 3:
        raise ValueError(f"shape must have 1, 2 or 3 sides, but it is {shape!r}")
    if math.prod(sides) > MAX_ROWS:
        raise ValueError(f"shape {shape!r} has more than {MAX_ROWS} sites; use shorter sides")
    return sides


def _bonds(sides: tuple[int, ...], periodic: bool) -> Iterator[tuple[int, tuple, bool]]:
    """Each kind of bond: its offset, the sites that have it, and whether it leads forward."""
    for axis, side in enumerate(sides):
        stride, before = math.prod(sides[axis + 1 :]), (slice(None),) * axis
        if side > 1:
            yield stride, (*before, slice(0, -1)), True
            yield -stride, (*before, slice(1, None)), False
        if periodic:
            yield (1 - side) * stride, (*before, slice(-1, None)), True
            yield (side - 1) * stride, (*before, slice(0, 1)), False


def _from_stencil(offsets: list[int], weights: np.ndarray, present: np.ndarray) -> sp.csr_array:
    """The CSR matrix with ``A[i, i + offsets[s]] = weights[s]`` wherever ``present[i, s]``."""
    n = len(present)
    index = np.int32 if present.size <= MAX_ROWS else np.int64
    indptr = np.zeros(n + 1, dtype=index)
    np.cumsum(sum(present.T, np.int8(0)), dtype=index, out=indptr[1:])
    indices = np.add.outer(np.arange(n, dtype=index), np.array(offsets, dtype=index))[present]
    data = np.broadcast_to(weights, present.shape)[present]
    return sp.csr_array((data, indices, indptr), shape=(n, n))


def ring_laplacian(n: int, g: int) -> sp.csr_array:
    """The Laplacian of a ring of `n` nodes, each joined to those 1 and `g` places away.

    This is the matrix of the paper's Table 1. Edges that coincide add up.

    Examples
    --------
    >>> ring_laplacian(8, 3).toarray()[0]
    array([ 4., -1.,  0., -1.,  0., -1.,  0., -1.])
    """
    n, g = checks.count("n", n, least=2), checks.count("g", g, least=1)
    if g >= n:
        raise ValueError(f"g must be less than n = {n}, but it is {g}")
    offsets = [1, 1 - n, g, g - n]
    edges = sum(sp.eye_array(n, k=offset, format="csr") for offset in offsets)
    return sp.csr_array(4 * sp.eye_array(n, format="csr") - edges - sp.csr_array(edges).T)


def multidiagonal(
    n: int,
    offsets: Iterable[int],
    *,
    hermitian: bool = False,
    dtype: DTypeLike = float,
    rng: Seed | None = None,
) -> sp.csr_array:
    """A matrix whose given diagonals are full of random numbers, uniform in [-1, 1].

    Parameters
    ----------
    offsets : array_like of int
        The diagonals, as j - i.
    hermitian
        Whether to mirror each diagonal, so that an offset also stands for its negative.
    dtype : float or complex
        Real and imaginary parts are drawn alike.
    rng : int or numpy.random.Generator, optional
        The source of the entries.

    Examples
    --------
    >>> multidiagonal(100, [0, 1, 50], hermitian=True, rng=0).todia().offsets.tolist()
    [-50, -1, 0, 1, 50]
    """
    offsets, generator = DiagonalPattern(offsets, n).offsets, checks.generator("rng", rng)
    if np.dtype(dtype).kind not in "fc":
        raise TypeError(f"dtype must be float or complex, not {dtype!r}")
    if hermitian:
        offsets = np.unique(np.abs(offsets))
    values = generator.uniform(-1, 1, (len(offsets), n)).astype(dtype, copy=False)
    if values.dtype.kind == "c":
        values.imag = generator.uniform(-1, 1, values.shape)
    if hermitian:
        values[offsets == 0] = values[offsets == 0].real / 2  # its mirror adds the other half
    matrix = sp.csr_array(sp.dia_array((values, offsets), shape=(n, n)))
    return sp.csr_array(matrix + matrix.conj().T) if hermitian else matrix


def mesh(n: int, *, rng: Seed | None = None) -> sp.csr_array:
    """The adjacency matrix of the Delaunay triangulation of `n` random points in a square.

    The nodes are numbered at random, so the matrix has many diagonals but small neighbourhoods.

    Examples
    --------
    >>> mesh(3, rng=0).toarray()
    array([[0., 1., 1.],
           [1., 0., 1.],
           [1., 1., 0.]])
    """
    from scipy.spatial import Delaunay  # slow to import

    points = checks.generator("rng", rng).random((checks.count("n", n, least=3), 2))
    indptr, indices = Delaunay(points).vertex_neighbor_vertices
    matrix = sp.csr_array((np.ones(len(indices)), indices, indptr), shape=(n, n))
    matrix.sort_indices()
    return matrix
