"""Section 7.1 of the paper (arXiv 2408.04128): the error of the four estimators against k.

It needs Gset/G50 and Norris/fv2 from the SuiteSparse Matrix Collection (https://sparse.tamu.edu),
as G50.mtx and fv2.mtx in one folder.
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

import fastdiag as fd

METHODS = "full", "split", "stochastic-full", "stochastic-split"
# The paper plots these errors and prints no numbers. This is what its text says of the plots.
PAPER = {
    "G50": "the two splits are alike; for exp, full is about 10 times better and stochastic full "
    "10 times better again",
    "fv2": "full and split are on a par, stochastic full is always best, and stochastic split "
    "gains at every other k",
}


def eigenvalues(A):
    """By LAPACK on a narrow band."""
    order = reverse_cuthill_mckee(sp.csr_array(A))
    lower = min(
        (sp.tril(B).tocoo() for B in (A, A[order][:, order])), key=lambda L: (L.row - L.col).max()
    )
    band = np.zeros(((lower.row - lower.col).max() + 1, A.shape[0]))
    band[lower.row - lower.col, lower.col] = lower.data
    return scipy.linalg.eigvals_banded(band, lower=True)


def mean_error(A, f, exact, method, degree, repeats):
    seeds = range(repeats if method.startswith("stochastic") else 1)
    values = [fd.trace(A, f, method=method, degree=degree, rng=seed).value for seed in seeds]
    return np.abs(np.array(values) / exact - 1).mean()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--names", nargs="+", choices=PAPER, default=list(PAPER))
    parser.add_argument("--degrees", nargs="+", type=int, default=range(1, 11))
    parser.add_argument("--repeats", type=int, default=20, help="the paper takes 100")
    given = parser.parse_args(argv)
    for name in given.names:
        if not (path := given.folder / f"{name}.mtx").exists():
            parser.error(f"{path} is missing; get it from https://sparse.tamu.edu")
        A, shift = fd.load(path), 4.0 * (name == "G50")
        spectrum, shifted = eigenvalues(A), A + shift * sp.eye_array(A.shape[0])
        for label, B, f, exact in (
            ("exp(-x)", A, fd.functions.exp(-1), np.exp(-spectrum).sum()),
            (f"(x + {shift:g})^(-1/2)", shifted, "invsqrt", ((spectrum + shift) ** -0.5).sum()),
        ):
            print(f"\n{name}, {label}: relative errors\n  k" + "".join(f"{m:>18}" for m in METHODS))
            for k in given.degrees:
                errors = (mean_error(B, f, exact, method, k, given.repeats) for method in METHODS)
                print(f"{k:3}" + "".join(f"{error:18.1e}" for error in errors))
        print(f"The paper on {name}: {PAPER[name]}.")


if __name__ == "__main__":
    main()
