"""The errors of `direct` on matrices that need pivoting, against elimination in long doubles.

The whole audit includes these problems. Run alone, they take a small part of its time.
"""

import argparse
import concurrent.futures
import warnings

import numpy as np
import scipy.sparse as sp

import fastdiag as fd

from .findings import Finding, show


def _sparse(rng, rows, columns, per_row, is_complex=False):
    mask = rng.random((rows, columns)) < per_row / columns
    values = rng.standard_normal(mask.shape) * 10 ** rng.uniform(-rng.uniform(0, 3), 0, mask.shape)
    return mask * values * (np.exp(7j * rng.random(mask.shape)) if is_complex else 1)


def _mesh(rng, n):
    """The Laplacian of a grid of about n points, with equal or random weights."""
    side = int(n**0.5)
    path = sp.eye_array(side, k=1)
    edges = sp.kronsum(path, path).toarray()
    edges *= rng.uniform(0.1, 1, edges.shape) if rng.random() < 0.5 else 1
    return np.diag((edges + edges.T).sum(axis=1)) - edges - edges.T


def saddle_point(rng, n):
    """Constraints on a definite, an indefinite or a half empty block, perhaps regularised."""
    K, is_complex = _mesh(rng, n), rng.random() < 0.2
    K += rng.choice([1e-6, 0.1, -1.3]) * np.identity(len(K))
    m = int(rng.integers(1, len(K) // 2 + 2))
    B = _sparse(rng, m, len(K), 2, is_complex) + np.identity(len(K))[rng.permutation(len(K))[:m]]
    return np.block([[K, B.conj().T], [B, -rng.choice([0, 0, 1e-10]) * np.identity(m)]])


def shuffled_rows(rng, n):
    """A mesh or a random matrix with a full diagonal, whose rows are then shuffled."""
    array = _mesh(rng, n) if rng.random() < 0.5 else _sparse(rng, n, n, 3, rng.random() < 0.2)
    return (array + 10 ** rng.uniform(-2, 0) * np.identity(len(array)))[rng.permutation(len(array))]


def reducible(rng, n):
    """Block triangular, with rows and columns in any order."""
    blocks, array = np.sort(rng.integers(rng.integers(2, n), size=n)), _sparse(rng, n, n, 6)
    array = array * (blocks[:, None] >= blocks) + np.diag(rng.uniform(0.2, 1, n))
    columns = rng.permutation(n)
    return array[np.ix_(columns if rng.random() < 0.5 else rng.permutation(n), columns)]


def delaying(rng, n):
    """A tiny diagonal, with large entries between rows far apart, which share only a late front."""
    array = _mesh(rng, n) * 10 ** rng.uniform(-8, -1)
    order, half = rng.permutation(len(array)), len(array) // 2
    large = np.zeros(array.shape, complex if rng.random() < 0.3 else float)
    large[order[:half], order[half : 2 * half]] = rng.uniform(0.5, 1, half)
    large *= np.exp(7j * rng.random(array.shape)) if np.iscomplexobj(large) else 1
    return array + large + [large.T, large.conj().T, -2 * large.T][rng.integers(3)]


def indefinite(rng, n):
    """A mesh at a shift inside its spectrum, which may be very near an eigenvalue."""
    array = _mesh(rng, n)
    shift = rng.choice(np.linalg.eigvalsh(array)) + 10 ** rng.uniform(-10, -1)
    return array - (shift + 1j * rng.choice([0, 0, 1e-4])) * np.identity(len(array))


def hollow(rng, n):
    """Dense or sparse, with no diagonal at all."""
    array = _sparse(rng, n, n, rng.choice([6, n]), rng.random() < 0.2) + np.eye(n, k=1)
    array[-1, 0] = 1
    array = [array, array + array.T, array + array.conj().T][rng.integers(3)]
    return array - np.diag(np.diag(array))


KINDS = [saddle_point, shuffled_rows, reducible, delaying, indefinite, hollow]


def eliminated(array):
    """The inverse and the complex log of the determinant, by Gauss-Jordan with row pivoting."""
    n = len(array)
    work = np.hstack([array, np.identity(n)]).astype(np.result_type(array, np.longdouble))
    log = np.clongdouble(0)
    for k in range(n):
        row = k + np.abs(work[k:, k]).argmax()
        work[[k, row]] = work[[row, k]]
        log += np.log(np.clongdouble(work[k, k] if row == k else -work[k, k]))
        work[k] /= work[k, k]
        others = np.setdiff1d(np.flatnonzero(work[:, k]), k)
        work[others, k:] -= np.outer(work[others, k], work[k, k:])
    return work[:, n:], log


def audit_matrix(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    array = kind(rng, int(10 ** rng.uniform(0.8, 2.3)))
    n, is_symmetric = len(array), np.array_equal(abs(array), abs(array.T))
    left, right = 2.0 ** rng.integers(-20, 21, (2, n)) if rng.random() < 0.3 else np.ones((2, n))
    left = right if is_symmetric else left
    A = sp.csr_array(left[:, None] * array * right)
    # The oracle runs on the matrix and on its transpose. Their difference is its own error.
    (Z, log), (Zt, other_log) = eliminated(array), eliminated(array.T)
    inverses = [one / left / right[:, None] for one in (Z, Zt.T)]
    logs = [one.real + np.log(np.longdouble(left * right)).sum() for one in (log, other_log)]
    b, some, near = rng.standard_normal(n), rng.integers(n, size=(2, 3)), A.nonzero()
    B = sp.csr_array(_sparse(rng, n, n, 2))
    for call, arguments, read in [
        (fd.slogdet, (), None),
        (fd.trace, ("inv",), np.trace),
        (fd.diagonal, ("inv",), np.diag),
        (fd.entries, ("inv", *some), lambda Z: Z[tuple(some)]),
        (fd.entries, ("inv", *near), lambda Z: Z[near]),
        (fd.apply, ("inv", b), lambda Z: Z @ b),
        (fd.quadratic_forms, ("inv", B), lambda Z: (B.toarray() * (B.toarray() @ Z)).sum(axis=1)),
    ]:
        rtol = 10.0 ** -int(rng.integers(4, 13))
        label = f"{seed} {kind.__name__} n={n} {call.__name__} {rtol:g}"
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", fd.ConvergenceWarning)
            try:
                result = call(A, *arguments, method="direct", rtol=rtol)
            except ValueError as error:
                yield Finding(f"{label}: {error}", "refused")
                continue
        exact, other = map(read, inverses) if read else logs
        sign, result = (None, result) if read else result
        slack, miss = 4 * np.abs(exact - other).max(), np.abs(result.value - exact).max()
        if not read:  # the angle of the sign is within the error too, up to its own rounding
            miss = max(miss, abs(sign - np.exp(1j * log.imag)) - n * np.finfo(float).eps)
        yield Finding.of(label, result, float(max(miss - slack, 0)))


def findings_for(seed):
    return list(audit_matrix(seed))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1500, help="of matrices, with 7 problems each")
    parser.add_argument("--seed", type=int, default=0, help="of the first matrix")
    parser.add_argument("--all", action="store_true", help="list all, not just those that miss")
    given = parser.parse_args(argv)
    with concurrent.futures.ProcessPoolExecutor() as pool:
        found = pool.map(findings_for, range(given.seed, given.seed + given.count))
        return show([one for findings in found for one in findings], given.all)


if __name__ == "__main__":
    raise SystemExit(main())
