"""Draw the README's picture: the sets of a lattice, a diagonal, and its error with the bound."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from threadpoolctl import threadpool_limits

import fastdiag as fd

SHAPE = (40, 40)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).resolve().parents[1] / "docs" / "pictures"
    parser.add_argument("--output", type=Path, default=default, metavar="FOLDER")
    folder = parser.parse_args(argv).output

    A = fd.gallery.lattice(SHAPE, disorder=0.5, rng=0)
    with threadpool_limits(1):  # on a busy machine, threaded LAPACK is many times slower
        energies, states = np.linalg.eigh(A.toarray())
    results = [fd.diagonal(A, fd.functions.exp(-2), degree=k) for k in range(4, 33, 2)]

    figure, axes = plt.subplots(1, 3, figsize=(12.5, 3.7), layout="constrained")
    fd.plot.spread(A, 10, ax=axes[0]).set_title("Powers of a lattice keep few diagonals")
    fd.plot.diagonal(results[-1], SHAPE, ax=axes[1]).set_title(
        "The diagonal of exp(-2A), with disorder"
    )
    fd.plot.convergence(results, states**2 @ np.exp(-2 * energies), ax=axes[2])
    axes[2].set_title("Its true error stays below the bound")

    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "overview.png", dpi=110)
    plt.close(figure)
    print(f"wrote {folder / 'overview.png'}")


if __name__ == "__main__":
    main()
