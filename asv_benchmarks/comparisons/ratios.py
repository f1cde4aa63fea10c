"""Speed beside the machine's own, scaling and memory, each ratio side by side in one run."""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

import fastdiag as fd
from fastdiag.runtime import threads

from .measuring import csr_bytes, imate_sampling, least_lanczos_steps, peak_memory, side_by_side

TABLE_2 = "G48 G49 G50 airfoil1 airfoil1_dual bfly cca dwt_992 fe_sphere sstmodel"
GRAPHS = [*TABLE_2.split(), "minnesota", "power", "ca-GrQc"]


@functools.lru_cache(maxsize=2)
def anderson(*shape):
    return fd.gallery.lattice(shape, disorder=1.0, rng=0)


def ratio(first, second, **options):
    one, other = side_by_side(first, second, **options)
    return one / other


def against_imate(A, name, rtol, samples, **options):
    """imate need only reach an RMS error of the tolerance, which our whole error stays within."""
    call = functools.partial(fd.trace, A, name, rtol=rtol, rng=0, **options)
    error = rtol * abs(call().value)
    steps = least_lanczos_steps(A, getattr(np, name), error)
    return imate_sampling(A, name, steps, samples).projected(error) / side_by_side(call)[0]


def sweep(given):
    A, x = anderson(1000, 1000), np.ones(10**6)
    diagonal = functools.partial(fd.diagonal, A, "exp", rtol=1e-10)
    products = 20 * ratio(diagonal, lambda: [A @ x for _ in range(20)] and None)
    yield "`diagonal` at rtol 1e-10, in products `A @ x`", products
    allowed = 2 * csr_bytes(A) + x.nbytes
    yield (
        "its peak memory, over twice the CSR plus the output",
        peak_memory(diagonal) / allowed,
    )
    square = np.ones((2000, 2000))
    ours, blas = side_by_side(diagonal, lambda: square @ square)
    yield (
        "G multiply-adds a second, whole call",
        diagonal().info["operations_per_row"] / ours / 1e3,
    )
    yield "G multiply-adds a second, DGEMM", 8 / blas

    def alone():
        with threads.limit(1):
            diagonal()

    yield "two threads, times as fast as one", ratio(alone, diagonal)

    def dgemm_alone():
        with threads.serial_blas():
            square @ square

    yield "the same for DGEMM", ratio(dgemm_alone, lambda: square @ square)


def scaling(given):
    for small, large in ((10**6,), (10**7,)), ((1000, 1000), (3162, 3163)):
        calls = [
            functools.partial(fd.diagonal, anderson(*s), "exp", rtol=1e-10) for s in (large, small)
        ]
        yield f"{len(small)}-D `diagonal`, n = 10^7 over 10^6", ratio(*calls)
    patterns = [fd.DiagonalPattern([-side, -1, 0, 1, side], side**2) for side in (3162, 1000)]
    calls = [functools.partial(pattern.partition, 8) for pattern in patterns]
    yield "Algorithm 1, n = 10^7 over 10^6", ratio(*calls)
    meshes = [fd.gallery.mesh(n, rng=0) for n in (10**6, 10**5)]
    calls = [functools.partial(fd.diagonal, A, "exp", rtol=1e-4) for A in meshes]
    yield "`diagonal` of a mesh, n = 10^6 over 10^5, time", ratio(*calls)
    yield "the same, memory", peak_memory(calls[0]) / peak_memory(calls[1])


def chebyshev_in_scipy(A, degree):
    coefficients = np.polynomial.Chebyshev.interpolate(np.exp, degree, [-5, 5]).coef
    previous, current = sp.eye_array(A.shape[0], format="csr"), A / 5
    total, twice = coefficients[0] * previous + coefficients[1] * current, 2 * current
    for coefficient in coefficients[2:]:
        previous, current = current, twice @ current - previous
        total = total + coefficient * current
    return total


def entries(given):
    small = anderson(200, 200)
    whole = functools.partial(fd.funm, small, "exp", degree=16)
    speed = ratio(lambda: chebyshev_in_scipy(small, 16), whole, seconds=15)
    yield "`funm` at degree 16, times as fast as CSR products", speed
    yield "its peak memory over the output", peak_memory(whole) / csr_bytes(whole().value)
    A, rng = anderson(1000, 1000), np.random.default_rng(0)
    rows, b = rng.integers(3000, 10**6 - 3000, 1000), rng.standard_normal(10**6)
    cols = rows + rng.integers(-2, 3, 1000) + 1000 * rng.integers(-2, 3, 1000)
    scattered, scipys = side_by_side(
        lambda: fd.entries(A, "exp", rows, cols, rtol=1e-8),
        lambda: expm_multiply(A, b),
    )
    yield "1,000 `entries`, over one `expm_multiply`", scattered / scipys
    offsets = rng.choice(np.arange(-50_000, 50_000), 30, replace=False)
    fft, bitset = (
        lambda way=way: fd.DiagonalPattern(offsets, 10**6).power(20, way)
        for way in ("fft", "bitset")
    )
    yield "bitset S_k, times as fast as by FFT", ratio(fft, bitset)


def toeplitz(given):
    diagonals = {-5: 0.3, -1: 1.0, 0: -2.0, 1: 1.0, 5: 0.3}
    huge, small, stored = (
        functools.partial(fd.toeplitz_funm, fd.Toeplitz(diagonals, n), "exp")
        for n in (10**9, 10**4, 10**5)
    )
    yield "`Toeplitz`, n = 10^9 over 10^4, time", ratio(huge, small, rounds=20)
    yield "the same, memory", peak_memory(huge) / peak_memory(small)
    F = stored().value
    size = F.tocsr().nnz
    share = ratio(F.tocsr, lambda: (np.full(size, 1.0), np.full(size, 1, np.int32)))
    yield "`tocsr` over a plain fill", share


def probing(given):
    A = fd.gallery.lattice((700, 700), shift=4.1)
    call = functools.partial(
        fd.trace, A, "log", method="stochastic-full", degree=0, samples=32, rng=0
    )
    matvecs = call().info["matvecs"]
    theirs = imate_sampling(A, "log", matvecs // 32, 32).seconds * 32
    yield (
        "a Lanczos step and vector, times as fast as imate",
        theirs / side_by_side(call)[0],
    )
    yield "its peak memory, in blocks of 8 vectors", peak_memory(call) / (64 * 700**2)


def graphs(given):
    if not given.matrices:
        return
    import networkx as nx

    speeds = {}
    for name in GRAPHS:
        speeds[name] = against_imate(fd.load(given.matrices / f"{name}.mtx"), "exp", 1e-4, 400)
    worst = min(speeds, key=speeds.get)
    yield f"13 graphs, times as fast as imate: the least, `{worst}`", speeds[worst]
    G = nx.from_scipy_sparse_array(fd.load(given.matrices / "power.mtx"))
    speed = ratio(lambda: nx.subgraph_centrality(G), lambda: fd.subgraph_centrality(G))
    yield "`subgraph_centrality` of `power`, times as fast as networkx", speed


def files(given):
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, "lattice.mtx")]
        scipy.io.mmwrite(paths[0], anderson(700, 700))
        paths += [given.matrices / f"{name}.mtx" for name in ("fv2", "bfly") if given.matrices]
        for path in paths:
            calls = (functools.partial(read, path) for read in (fd.load, scipy.io.mmread))
            yield f"`load` over `mmread`, `{path.stem}`", ratio(*calls, rounds=15)


def start(given):
    if not given.matrices:
        return
    with tempfile.TemporaryDirectory() as cache:

        def seconds(*arguments):
            began, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run(
                [sys.executable, *arguments], env=environment, check=True, capture_output=True
            )
            return time.perf_counter() - began

        command = "-m", "fastdiag", "trace", given.matrices / "fv2.mtx", "-f", "exp"
        first = seconds(*command)
        bare, second = side_by_side(
            lambda: seconds("-c", "import numba, scipy.sparse, scipy.linalg"),
            lambda: seconds(*command),
        )
    yield "the first `fastdiag trace`, over a bare import", first / bare
    yield "the second", second / bare


def dask(given):
    from distributed import Client, LocalCluster

    job = functools.partial(fd.diagonal, anderson(100, 100, 100), "exp", rtol=1e-12, method="sweep")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        remote, local = side_by_side(lambda: job(executor=client), job)
    yield f"two Dask workers over two threads, on a job of {local:.0f} s", remote / local


GROUPS = {
    group.__name__: group
    for group in (sweep, scaling, entries, toeplitz, probing, graphs, files, start, dask)
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"some of: {', '.join(GROUPS)}")
    parser.add_argument("--matrices", type=Path, help="a folder of SuiteSparse .mtx files")
    given = parser.parse_args(argv)
    print("| measure | measured |\n|---|---|")
    for name in given.groups or GROUPS:
        for measure, value in GROUPS[name](given):
            figure = f"{value:.3g}" if value < 1000 else f"{float(f'{value:.2g}'):,.0f}"
            print(f"| {measure} | {figure} |", flush=True)


if __name__ == "__main__":
    main()
