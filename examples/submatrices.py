"""Section 4 of Hamadi, Mahdavi-Amiri and Schweitzer: one entry of exp(A) from a small submatrix.

The paper's entry (1500, 1500) is (1499, 1499) here, where indices start at 0.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import expm_multiply

import fastdiag as fd

ROW, DEGREE = 1499, 9
COMMON = [*range(-154, -145), *range(-3, 4), *range(148, 153)]
# n, the first of five more diagonals, and the paper's size and error
CASES = [(3000, 388, 269, 6.17e-11), (3000, 1228, 279, 6.99e-10), (8000, 1228, 279, 4.23e-11)]
NOTE = """\
The sizes follow from the pattern alone. The errors depend on the random entries, which the
paper does not list; with entries uniform in [-1, 1] ours are larger than those it prints."""


def draw(matrices, folder):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(matrices), figsize=(14, 4.7), layout="constrained")
    for ax, A in zip(axes, matrices, strict=True):
        fd.plot.delta(A, ROW, ROW, DEGREE, ax=ax)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "submatrices.png")
    plt.close(figure)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="where to write the picture")
    folder = parser.parse_args(argv).output

    matrices = []
    print("   n  more diagonals  size  (paper)     error    (paper)")
    for n, far, paper_size, paper_error in CASES:
        A = fd.gallery.multidiagonal(n, [*COMMON, *range(far, far + 5)], rng=0)
        result = fd.entries(A, "exp", ROW, ROW, method="submatrix", degree=DEGREE)
        exact = expm_multiply(A, np.eye(1, n, ROW)[0])[ROW]
        print(
            f"{n}{f'{far} to {far + 4}':>16}{result.info['submatrix_size']:6}{paper_size:9}"
            f"{abs(result.value - exact):10.2e}{paper_error:11.2e}"
        )
        matrices.append(A)
    print(NOTE)
    if folder:
        draw(matrices, folder)


if __name__ == "__main__":
    main()
