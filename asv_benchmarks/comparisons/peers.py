"""Compare fastdiag with its peers at equal accuracy, in one run, and write the table."""

import argparse
import functools
import re
from pathlib import Path

import networkx as nx
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import expm, expm_multiply, splu

import fastdiag as fd

from .measuring import imate_sampling, least_lanczos_steps, primate_sampling, side_by_side

lattice = functools.partial(fd.gallery.lattice, rng=0)


def against_samplers(label, A, name, rtol, samples):
    """A sampler need only reach an RMS error of the tolerance, which our error stays within."""
    call = functools.partial(fd.trace, A, name, rtol=rtol, rng=0)
    result = call()
    error = rtol * abs(result.value)
    steps = least_lanczos_steps(A, getattr(np, name), error)
    runs = {"imate": imate_sampling, "scikit-primate": primate_sampling}
    runs = {peer: run(A, name, steps, samples) for peer, run in runs.items()}
    ours = side_by_side(call)[0]
    for peer, run in runs.items():
        yield f"{label}, rtol {rtol:g}", result.method, ours, peer, run.projected(error), True


def against(label, call, peer, theirs):
    ours, seconds = side_by_side(call, theirs)
    return label, call().method, ours, peer, seconds, False


def splu_logdet(A):
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
    return np.log(splu(A, options={"SymmetricMode": True}, **options).U.diagonal()).sum()


def traces(side):
    square = lattice((side, side), disorder=1.0)
    for rtol in 1e-2, 1e-4:
        yield from against_samplers(f"trace exp, {side}² lattice", square, "exp", rtol, 16)
    edge = round(side ** (2 / 3))
    cube = lattice((edge,) * 3, shift=6.118)
    for rtol in 1e-3, 1e-5:
        yield from against_samplers(f"logdet, {edge}³ lattice", cube, "log", rtol, 16)
    mesh = fd.gallery.mesh(side**2 // 10, rng=0)
    yield from against_samplers(f"trace exp, mesh of {mesh.shape[0]:,}", mesh, "exp", 1e-4, 64)


def determinants(side):
    for shape, shift in ((side // 2,) * 2, 5.0), ((side // 2,) * 2, 4.001), ((side**2,), 2.001):
        A = sp.csc_array(lattice(shape, shift=shift))
        label = f"logdet, {'×'.join(map(str, shape))} lattice + {shift:g} I, rtol 1e-8"
        call = functools.partial(fd.logdet, A, rtol=1e-8, rng=0)
        yield against(label, call, "`splu`", functools.partial(splu_logdet, A))


def exponentials(side):
    A, b = lattice((side, side), disorder=1.0), np.random.default_rng(0).standard_normal(side**2)
    call, theirs = functools.partial(fd.apply, A, "exp", b, rtol=1e-10), lambda: expm_multiply(A, b)
    yield against(f"exp(A) b, {side}² lattice, rtol 1e-10", call, "`expm_multiply`", theirs)
    columns = np.eye(side**2, 8)
    call = functools.partial(fd.diagonal, A, "exp", rtol=1e-10)
    *row, seconds, _ = against(
        f"diagonal exp, {side}² lattice, rtol 1e-10",
        call,
        "`expm_multiply`",
        lambda: expm_multiply(A, columns),
    )
    yield *row, seconds * side**2 / 8, True
    ring = sp.csc_matrix(0.01 * fd.gallery.ring_laplacian(5 * side, 5))
    call = functools.partial(fd.funm, ring, "exp", rtol=1e-12)
    yield against(
        f"exp(A), ring of {5 * side:,}, rtol 1e-12", call, "sparse `expm`", lambda: expm(ring)
    )
    for n in 30, side:
        small = lattice(n, disorder=1.0)
        call = functools.partial(fd.funm, small, "exp", rtol=1e-10)
        theirs = functools.partial(scipy.linalg.expm, small.toarray())
        yield against(f"exp(A), chain of {n:,}, rtol 1e-10", call, "dense `expm`", theirs)


def networks(side):
    for label, G in (
        ("karate club", nx.karate_club_graph()),
        (f"small world of {3 * side:,}", nx.watts_strogatz_graph(3 * side, 4, 0.05, seed=0)),
        (f"scale-free graph of {3 * side:,}", nx.barabasi_albert_graph(3 * side, 3, seed=0)),
    ):
        calls = [functools.partial(one.subgraph_centrality, G) for one in (fd, nx)]
        yield against(f"subgraph centrality, {label}", calls[0], "networkx", calls[1])


def rounded(number):
    return f"{number:.2g}" if number < 10 else f"{float(f'{number:.2g}'):,.0f}"


def line(label, method, ours, peer, theirs, projected):
    factor = theirs / ours
    verdict = rounded(factor) if factor >= 1 else f"**{factor:.2g}, we lose**"
    seconds = rounded(theirs) + " (projected)" * projected
    return f"| {label} | `{method}` | {rounded(ours)} | {peer} | {seconds} | {verdict} |"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1000, help="of the square lattice")
    parser.add_argument("--write", type=Path, help="a page with a table between peers markers")
    given = parser.parse_args(argv)
    lines = [
        "| problem | our method | our seconds | peer | its seconds | times as fast |",
        "|---" * 6 + "|",
    ]
    print(*lines, sep="\n")
    for group in traces, determinants, exponentials, networks:
        for row in group(given.side):
            lines.append(line(*row))
            print(lines[-1], flush=True)
    if given.write:
        table = "\n".join(["<!-- peers -->", *lines, "<!-- /peers -->"])
        page = given.write.read_text(encoding="utf-8")
        page = re.sub("<!-- peers -->.*<!-- /peers -->", lambda _: table, page, flags=re.DOTALL)
        given.write.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
