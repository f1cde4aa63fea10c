"""How near are the error and the degree of a trace with a bound to the best that could be?"""

import functools
import itertools

import numpy as np
import scipy.sparse as sp

import fastdiag as fd

lattice = functools.partial(fd.gallery.lattice, rng=0)
# With the distance from 0 to Gershgorin's interval, if f needs one.
FUNCTIONS = [
    ("exp", np.exp, None),
    ("log", np.log, 0.3),
    ("inv", np.reciprocal, 1),
    ("sqrt", np.sqrt, 0.05),
]


def matrices():
    yield lattice(3000, disorder=1.0), "sweep"
    yield lattice(3000), "toeplitz"
    yield lattice((30, 30), disorder=1.0), "sweep"
    yield lattice((60, 60), disorder=2.0), "sweep"
    yield lattice((60, 60)), "sweep"
    yield lattice((15, 15, 15), disorder=1.0), "sweep"
    yield fd.gallery.mesh(4000, rng=0), "ball"
    yield fd.gallery.multidiagonal(3000, [0, 1, 50], hermitian=True, dtype=complex, rng=0), "sweep"
    ends = np.random.default_rng(0).integers(3000, size=(2, 5000))
    edges = sp.csr_array((np.ones(5000), tuple(ends)), shape=(3000, 3000))
    yield edges + edges.T, "ball"


def ratios(A, method):
    """The error over the true one, and the degree over the least whose true error is tolerable."""
    eigenvalues, radius = np.linalg.eigvalsh(A.toarray()), abs(A).sum(axis=1).max()
    for (name, f, room), rtol in itertools.product(FUNCTIONS, (1e-3, 1e-6, 1e-9)):
        shift = 0 if room is None else radius + room
        trace = functools.partial(
            fd.trace, A + shift * sp.eye_array(A.shape[0]), name, method=method
        )
        result, exact = trace(rtol=rtol), f(eigenvalues + shift).sum()
        least = next(
            k for k in itertools.count(1) if abs(trace(degree=k).value / exact - 1) <= rtol
        )
        yield result.error / abs(result.value - exact), result.degree / least


def main():
    errors, degrees = np.transpose([one for case in matrices() for one in ratios(*case)])
    print(f"`error` over the true error: median {np.median(errors):.3g}, least {errors.min():.3g}")
    print(
        "degree over the least: median {:.3g}, ninth decile {:.3g}".format(
            *np.percentile(degrees, [50, 90])
        )
    )


if __name__ == "__main__":
    main()
