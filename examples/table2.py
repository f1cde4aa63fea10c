"""Table 2 of the paper (arXiv 2408.04128): the Estrada index of graphs, at a tolerance of 1e-4.

It takes a folder of Matrix Market files from the SuiteSparse Matrix Collection
(https://sparse.tamu.edu), named like dwt_992.mtx, and leaves out those that are missing.
"""

import argparse
import time
from pathlib import Path

import fastdiag as fd

# The collection's ID, the paper's k, then seconds and relative error of its full and its split.
PAPER = {
    "dwt_992": (139, 11, 0.48, 6.4e-05, 0.70, 1.6e-04),
    "G48": (511, 5, 0.14, 3.5e-05, 0.10, 6.2e-06),
    "G49": (512, 6, 0.20, 4.7e-06, 0.13, 2.4e-05),
    "G50": (514, 6, 0.11, 2.1e-05, 0.14, 1.8e-06),
    "sstmodel": (250, 5, 0.73, 5.2e-07, 0.72, 9.8e-09),
    "airfoil1": (2411, 4, 4.63, 1.3e-12, 4.69, 1.3e-12),
    "airfoil1_dual": (2412, 4, 10.82, 6.6e-15, 10.81, 6.6e-15),
    "fe_sphere": (2527, 5, 6.69, 6.1e-03, 6.77, 6.1e-03),
    "copter1": (1255, 8, 16.58, 1.4e-04, 16.53, 1.9e-04),
    "ccc": (2438, 4, 2.93, 9.8e-05, 8.97, 6.3e-05),
    "cca": (2437, 4, 7.37, 9.3e-05, 7.41, 9.5e-05),
    "bfly": (2435, 5, 69.62, 5.5e-05, 69.44, 7.9e-05),
}


def ours(A, exact, **options):
    fd.estrada_index(A, rng=0, **options)  # compiles the kernels
    start = time.perf_counter()
    result = fd.estrada_index(A, rng=0, **options)
    return time.perf_counter() - start, abs(result.value / exact - 1)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--names", nargs="+", choices=PAPER, default=list(PAPER))
    given = parser.parse_args(argv)
    titles = "paper's full", "our full", "paper's split", "our split", "our auto"
    print(f"{'seconds and error':24}" + "".join(f"{title:>17}" for title in titles))
    for name in given.names:
        number, k, *printed = PAPER[name]
        if not (path := given.folder / f"{name}.mtx").exists():
            print(f"{name:14} is missing; it has the ID {number} at https://sparse.tamu.edu")
            continue
        A = fd.load(path)
        exact = fd.estrada_index(A, rtol=1e-8, method="ball").value
        full, split = (
            ours(A, exact, method=f"stochastic-{m}", degree=k, rtol=1e-4) for m in ("full", "split")
        )
        pairs = printed[:2], full, printed[2:], split, ours(A, exact, rtol=1e-4)
        print(f"{name:14} k = {k:<5}" + "".join(f"{t:9.3f}{e:8.0e}" for t, e in pairs), flush=True)
    print("The paper's times come from MATLAB on another machine, and include its search for k.")
    print("Our errors are against a value with a proven relative error of 1e-8.")
    print("Where Algorithm 1 gives too many parts we partition by distance, so errors differ.")


if __name__ == "__main__":
    main()
