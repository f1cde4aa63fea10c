"""Seeded matrices of awkward kinds, each with eigenpairs that owe nothing to double precision.

Small ones are diagonalised by mpmath, after a change of 1e-70 that parts defective eigenvalues.
Large ones are Kronecker sums of small ones, or have a closed form.
"""

import functools
from typing import NamedTuple

import mpmath
import numpy as np
import scipy.linalg
import scipy.sparse as sp

mp = mpmath.mp.clone()
mp.dps = 170
LONG_EPS = float(np.finfo(np.longdouble).eps)


class Known(NamedTuple):
    """A is ``right @ diag(eigenvalues) @ left``. The vectors are of mpmath, or long doubles."""

    A: sp.csr_array
    eigenvalues: np.ndarray
    right: np.ndarray
    left: np.ndarray

    def function(self, f, read):
        """What `read` makes of the two factors of f(A), and how far that may be off."""
        values = np.array([f(value) for value in self.eigenvalues])
        if self.right.dtype == object:
            return long(read(self.right * values, self.left)), 1e-40
        values = long(values)
        sizes = read(np.abs(self.right * values), np.abs(self.left), np.abs)
        return read(self.right * values, self.left), 64 * LONG_EPS * float(np.max(sizes))


def long(numbers):
    """From mpmath to long doubles."""
    numbers = np.asarray(numbers, object)
    high = numbers.astype(complex)
    with np.errstate(invalid="ignore"):
        return high.astype(np.clongdouble) + np.asarray(numbers - high, object).astype(complex)


def diagonalised(array):
    matrix, n = mp.matrix(array.tolist()), len(array)
    if np.array_equal(array, array.conj().T):
        eigenvalues, right = mp.eigh(matrix)
        left = right.H
    else:
        nudge = mp.matrix(np.random.default_rng(0).standard_normal((n, n)).tolist())
        eigenvalues, right = mp.eig(matrix + nudge * mp.mpf(10) ** -70)
        left = mp.inverse(right)
    vectors = (np.array(one.tolist(), object) for one in (right, left))
    return Known(sp.csr_array(array), np.array(list(eigenvalues), object), *vectors)


def kronecker_sum(*arrays):
    parts = [diagonalised(array) for array in arrays]
    A = functools.reduce(lambda one, other: sp.kronsum(other, one), [part.A for part in parts])
    eigenvalues = functools.reduce(np.add.outer, [part.eigenvalues for part in parts]).ravel()
    right = functools.reduce(np.kron, [long(part.right) for part in parts])
    return Known(sp.csr_array(A), eigenvalues, right, right.conj().T)


def _size(rng):
    return int(rng.integers(2, 9))


def _random(rng, n, hermitian):
    array = rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.6)
    if rng.random() < 0.25:
        array = array + 1j * rng.standard_normal((n, n)) * (array != 0)
    return array + array.conj().T if hermitian else array


def _stable(rng, n, hermitian):
    array = _random(rng, n, hermitian)
    return array + (rng.uniform(0.05, 2) - np.linalg.eigvals(array).real.min()) * np.identity(n)


def _short(rng, low, high, size):
    """Binary fractions whose sums are exact."""
    return np.round(1024 * rng.uniform(low, high, size)) / 1024


def plain(rng):
    make = _stable if rng.random() < 0.5 else _random
    return diagonalised(make(rng, _size(rng), rng.random() < 0.5) * 10 ** rng.uniform(-2, 1))


def graded(rng):
    n = _size(rng)
    scales = 2.0 ** rng.integers(0, rng.integers(2, 28), n)
    if rng.random() < 0.5:
        return diagonalised(_stable(rng, n, True) * np.outer(scales, scales))
    return diagonalised(_stable(rng, n, False) * np.outer(scales, 1 / scales))


def penalised(rng):
    array = _stable(rng, _size(rng) + 1, rng.random() < 0.7)
    rows = rng.choice(len(array), 2)
    array[rows, rows] = 10 ** rng.uniform(8, 20)
    return diagonalised(array)


def stiff(rng):
    """A decay chain, in any order and with either sign."""
    rates = 10 ** rng.uniform(-1, rng.uniform(2, 12), _size(rng))
    array, order = np.diag(rates[:-1], -1) - np.diag(rates), rng.permutation(len(rates))
    return diagonalised(rng.choice([-1, 1]) * array[np.ix_(order, order)])


def defective(rng):
    blocks = [
        _short(rng, 0.1, 3, None) * np.eye(k) + 2.0 ** rng.integers(-4, 12) * np.eye(k, k=1)
        for k in rng.integers(2, 4, rng.integers(1, 3))
    ]
    array = scipy.linalg.block_diag(*blocks)
    shear = np.eye(len(array), k=-1) * (rng.random() < 0.5) + np.identity(len(array))
    return diagonalised(shear @ array @ np.linalg.inv(shear).round())


def markov(rng):
    n = _size(rng) + 2
    rates = 10 ** rng.uniform(-2, rng.uniform(0, 5), (n, n)) * (rng.random((n, n)) < 0.2)
    rates += np.diag(rng.uniform(0, 50, n - 1), 1)
    generator = rates - np.diag(rates.sum(axis=1))
    return diagonalised(generator if rng.random() < 0.5 else generator.T)


def nearly_singular(rng):
    array = _random(rng, _size(rng), rng.random() < 0.7)
    least = np.linalg.eigvals(array).real.min()
    return diagonalised(array + (10 ** rng.uniform(-14, -3) - least) * np.identity(len(array)))


def disconnected(rng):
    hermitian = rng.random() < 0.6
    blocks = [10 ** rng.uniform(-2, 3) * _stable(rng, k, hermitian) for k in rng.integers(1, 4, 3)]
    return diagonalised(scipy.linalg.block_diag(*blocks))


def saddle(rng):
    """Constraints, whose block on the diagonal is 0."""
    n, m = rng.integers(3, 7), rng.integers(1, 4)
    B = (rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.5) + np.eye(m, n)) * _unit(rng)
    array = np.block([[_stable(rng, n, rng.random() < 0.7), B.T], [B, np.zeros((m, m))]])
    order = rng.permutation(n + m)
    return diagonalised(array[np.ix_(order, order)])


def hollow(rng):
    """Zeros on the diagonal: a bipartite lattice, or a small matrix of any kind."""
    if rng.random() < 0.5:
        hops = [_short(rng, 0.75, 1.25, m - 1) for m in 2 * rng.integers(2, 9, 2)]
        return kronecker_sum(*(np.diag(hop, 1) + np.diag(hop, -1) for hop in hops))
    array = _random(rng, n := _size(rng), rng.random() < 0.5) + np.ones((n, n)) / 8
    return diagonalised(array - np.diag(np.diag(array)))


def graded_rows(rng):
    n = _size(rng)
    return diagonalised(_stable(rng, n, False) * _unit(rng, (n, 1)) * _unit(rng, n) ** rng.random())


def _unit(rng, shape=None):
    return 10 ** rng.uniform(-6, 6, shape)


def lattice(rng):
    count = rng.integers(2, 4)
    sides, shift = rng.integers(5, 20 if count == 2 else 8, count), rng.choice([0, 2, 2.25, 3])
    disorder = rng.choice([0, 0.25, 1])
    return kronecker_sum(
        *(
            np.diag(shift + _short(rng, -disorder, disorder, m)) - np.eye(m, k=1) - np.eye(m, k=-1)
            for m in sides
        )
    )


def graph(rng):
    """A product of two graphs, which may have hubs and several components."""
    factors, laplacian = [], rng.random() < 0.5
    for m in rng.integers(6, 18, 2):
        edges = np.triu(rng.random((m, m)) < rng.uniform(0.05, 0.3), 1)
        edges[0, 1:] |= rng.random() < 0.3
        edges = 1.0 * (edges | edges.T)
        factors.append(np.diag(edges.sum(axis=1) + 2.0**-8) - edges if laplacian else edges)
    return kronecker_sum(*factors)


def tridiagonal(n, main, drift=1.0, scale=1.0):
    """The Toeplitz matrix with the rows ``scale * (-drift, main, -1)``, in closed form."""
    A = scale * sp.diags_array([-drift, main, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    angles = [mp.pi * k / (n + 1) for k in range(2 * n + 2)]
    eigenvalues = [scale * (main - 2 * mp.sqrt(drift) * mp.cos(one)) for one in angles[1 : n + 1]]
    k = np.arange(1, n + 1)
    sines = long([mp.sin(angle) * mp.sqrt(mp.mpf(2) / (n + 1)) for angle in angles]).real
    modes, growth = sines[np.outer(k, k) % (2 * n + 2)], np.sqrt(np.longdouble(drift)) ** k
    return Known(sp.csr_array(A), np.array(eigenvalues), growth[:, None] * modes, modes / growth)


def direct_sum(large, array):
    small = diagonalised(array)
    return Known(
        sp.csr_array(sp.block_diag([large.A, small.A])),
        np.concatenate([large.eigenvalues, small.eigenvalues]),
        scipy.linalg.block_diag(large.right, long(small.right)),
        scipy.linalg.block_diag(large.left, long(small.left)),
    )


def chain(rng):
    """Tridiagonal Toeplitz, with or without a drift."""
    n, main = int(rng.integers(30, 300)), rng.choice([0, 2, 2.0625, 2.5, -2])
    return tridiagonal(n, main, 1 + 2.0 ** np.floor(np.log2(4 / n)) * (rng.random() < 0.4))


def oscillating(rng):
    """Stiff diffusion beside a fast oscillation that decays slowly, or not at all."""
    frequency, damping = 10 ** rng.uniform(1, 5), rng.choice([0, 2.0**-6, 1])
    heat = tridiagonal(int(rng.integers(60, 300)), 2.0, scale=-(2.0 ** rng.integers(10, 20)))
    return direct_sum(heat, np.array([[-damping, frequency], [-frequency, -damping]]))


def nearly_hermitian(rng):
    """An ill-conditioned chain whose skew part is near rounding, and acts on all rows alike."""
    n, tiny = int(rng.integers(100, 400)), 2.0 ** -rng.integers(40, 53)
    return tridiagonal(n, 2 + 1j * tiny) if rng.random() < 0.5 else tridiagonal(n, 2.0, 1 + tiny)


def weakly_grounded(rng):
    """The Laplacian of a grid, plus so little that its rows nearly sum to 0."""
    paths = [np.diag(np.r_[1, np.full(m - 2, 2.0), 1]) for m in rng.integers(6, 18, 2)]
    paths = [path - np.eye(len(path), k=1) - np.eye(len(path), k=-1) for path in paths]
    paths[0][0, 0] += 2.0 ** -rng.integers(16, 49)
    return kronecker_sum(*paths)


def hidden_eigenvalue(rng):
    """A long path beside a clique, whose largest eigenvalue is barely above the path's."""
    path, k = tridiagonal(int(rng.integers(100, 400)), 0.0, scale=-1.0), int(rng.integers(2, 6))
    weight = 2 * (1 + 10 ** rng.uniform(-6, -2)) / (k - 1)
    return direct_sum(path, weight * (np.ones((k, k)) - np.eye(k)))


KINDS = [plain, graded, penalised, stiff, defective, markov, saddle, disconnected, lattice, lattice]
KINDS += [nearly_singular, graph, chain, hollow, graded_rows, lattice]
KINDS += [oscillating, nearly_hermitian, weakly_grounded, hidden_eigenvalue]
