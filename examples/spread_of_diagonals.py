"""Section 3 of Hamadi, Mahdavi-Amiri and Schweitzer: the powers of a matrix keep their gaps.

The paper prints the bandwidths of A, A^4 and A^8, and shows their patterns in a figure.
"""

import argparse
from pathlib import Path

import fastdiag as fd

N, OFFSETS = 1000, [0, 1, 2, 3, 50, 100]
PAPER_BANDWIDTHS = {1: 100, 4: 400, 8: 800}


def draw(powers, pattern, folder):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 4, figsize=(15, 3.8), layout="constrained")
    for ax, (k, power) in zip(axes, powers.items(), strict=False):
        ax.imshow(power.toarray() != 0, cmap="Blues", vmax=0.7, interpolation_stage="data")
        ax.set_title(f"$A^{k}$")
    fd.plot.spread(pattern, max(powers), ax=axes[-1])
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "spread_of_diagonals.png", dpi=90)
    plt.close(figure)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="where to write the picture")
    folder = parser.parse_args(argv).output

    A = abs(fd.gallery.multidiagonal(N, OFFSETS, rng=0))
    pattern, powers = fd.DiagonalPattern.from_matrix(A), {1: A}
    powers[4] = A @ A @ A @ A
    powers[8] = powers[4] @ powers[4]

    print(f"n = {N}, ND(A) = {OFFSETS}")
    print("k  bandwidth  (paper)  |S_k| by bitset  recursion  FFT  diagonals of A^k")
    for k, power in powers.items():
        sizes = [len(pattern.power(k, method)) for method in ("bitset", "recursive", "fft")]
        actual = len(fd.DiagonalPattern.from_matrix(power).offsets)
        print(
            f"{k}{pattern.power(k)[-1]:11}{PAPER_BANDWIDTHS[k]:9}"
            f"{sizes[0]:17}{sizes[1]:11}{sizes[2]:5}{actual:18}"
        )
    if folder:
        draw(powers, pattern, folder)


if __name__ == "__main__":
    main()
