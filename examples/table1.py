"""Table 1 of the paper (arXiv 2408.04128): exp(tA) for the Laplacian A of a ring with chords."""

import argparse
import time

import numpy as np
import scipy.linalg

import fastdiag as fd

TIME_STEP, DEGREE = 0.01, 6
SIZES = (1000, 5000, 10000, 15000, 20000, 25000)
# For each g: the size of the submatrix, then Algorithm 2's seconds and errors at SIZES.
PAPER = {
    2: (25, (0.05, 0.21, 0.51, 0.92, 2.08, 5.08), (9.1e-12, 3.2e-13, 1.3e-12, 1.4e-12, 2.5e-12)),
    5: (53, (0.10, 0.42, 0.95, 1.58, 2.59, 6.08), (2.1e-13, 4.2e-13, 1.4e-12, 2.1e-12, 2.3e-12)),
    20: (85, (0.31, 0.62, 1.34, 2.31, 6.01, 7.27), (4.5e-13, 6.7e-13, 1.8e-12, 2.1e-12, 2.1e-12)),
}


def ours(g: int, n: int) -> tuple[int, float, float]:
    """The size of the submatrix, the seconds from sparse A to sparse exp(tA), and the error."""
    A = TIME_STEP * fd.gallery.ring_laplacian(n, g)
    start = time.perf_counter()
    result = fd.toeplitz_funm(A, "exp", degree=DEGREE)
    F = result.value.tocsr()
    seconds = time.perf_counter() - start
    return result.info["submatrix_size"], seconds, relative_error(A, F)


def relative_error(A, F) -> float:
    """In the infinity norm. A is circulant, so each row of exp(A) is a shift of the first."""
    n = A.shape[0]
    first = A[[0]].toarray().ravel()
    if n <= 1000:
        exact = scipy.linalg.expm(A.toarray())[0]
    else:
        # Through expm1, so that the rounding of n tiny entries does not swamp the error.
        exact = np.fft.ifft(np.expm1(np.fft.fft(first))).real + np.eye(1, n).ravel()
    F = F.tocoo()
    stored = exact[(F.col - F.row) % n]
    sums = np.bincount(F.row, np.abs(F.data - stored) - np.abs(stored)) + np.abs(exact).sum()
    return sums.max() / np.abs(exact).sum()


def printed(g: int, n: int) -> tuple[int, str, str]:
    size, seconds, errors = PAPER[g]
    times = {at: f"{value:.2f}" for at, value in zip(SIZES, seconds, strict=True)}
    misses = {at: f"{value:.1e}" for at, value in zip(SIZES, errors, strict=False)}
    return size, times.get(n, "-"), misses.get(n, "-")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, metavar="N")
    sizes = parser.parse_args(argv).sizes
    if min(sizes) <= max(PAPER):
        parser.error(f"--sizes must exceed the longest chord, {max(PAPER)}")
    ours(2, 100)  # compiles the kernels
    print(f"{'':10}{'submatrix':>18}{'seconds':>18}{'error':>18}")
    print(f"{'g':>3}{'n':>7}" + f"{'paper':>9}{'ours':>9}" * 3)
    for g in PAPER:
        for n in sizes:
            size, seconds, error = ours(g, n)
            pairs = zip(printed(g, n), (size, f"{seconds:.4f}", f"{error:.1e}"), strict=True)
            print(f"{g:3}{n:7}" + "".join(f"{theirs:>9}{mine:>9}" for theirs, mine in pairs))
    print("The paper's times come from MATLAB on another machine: compare how they grow with n.")
    print("Our errors are against dense expm up to n = 1000, and against the FFT beyond.")


if __name__ == "__main__":
    main()
