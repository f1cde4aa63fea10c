"""Compare fastdiag with its peers at equal accuracy, in one run, and write the table."""

import argparse
import functools
import importlib.util
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import expm, expm_multiply, splu

import fastdiag as fd

from .measuring import (
    imate_sampling,
    least_lanczos_steps,
    matfree_seconds,
    primate_sampling,
    side_by_side,
)
from .rational import workloads

lattice = functools.partial(fd.gallery.lattice, rng=0)


def installed(peer, module):
    if not (found := importlib.util.find_spec(module)):
        print(f"{peer} is not installed, and is skipped", file=sys.stderr)
    return bool(found)


def elsewhere(given, peer, *words):
    """Seconds and a value from `peers.py`, in a process of its own, since native libraries clash.

    CHOLMOD is fastest when only its BLAS has threads.
    """
    limit = {"OMP_THREAD_LIMIT": "1"} if peer == "CHOLMOD" else {}
    for python in given.python or [sys.executable]:
        command, environment = [python, "peers.py", *words], os.environ | limit
        done = subprocess.run(command, cwd=given.folder, env=environment, capture_output=True)
        if b"ModuleNotFoundError" not in done.stderr:
            done.check_returncode()
            return json.loads(done.stdout.splitlines()[-1])
    return print(f"{peer} is not installed, and is skipped", file=sys.stderr)


def against_others(given, label, call, **peers):
    """Each peer runs between two of our runs."""
    ours = side_by_side(call)[0]
    theirs = {peer: elsewhere(given, peer, *words) for peer, words in peers.items()}
    ours, method = min(ours, *side_by_side(call)), getattr(call(), "method", "direct")
    yield from ((label, method, ours, p, one["seconds"], False) for p, one in theirs.items() if one)


def against_samplers(label, A, name, rtol, samples):
    """A sampler need only reach an RMS error of the tolerance, which our error stays within."""
    call = functools.partial(fd.trace, A, name, rtol=rtol, rng=0)
    result = call()
    error = rtol * abs(result.value)
    steps = least_lanczos_steps(A, getattr(np, name), error)
    peers = ("imate", "imate", imate_sampling), ("scikit-primate", "primate", primate_sampling)
    runs = {peer: run(A, name, steps, samples) for peer, m, run in peers if installed(peer, m)}
    ours = side_by_side(call)[0]
    for peer, run in runs.items():
        yield f"{label}, rtol {rtol:g}", result.method, ours, peer, run.projected(error), True


def against(label, call, peer, theirs):
    ours, seconds = side_by_side(call, theirs)
    if ours < 0.01:
        ours, seconds = side_by_side(call, theirs, rounds=500)
    return label, call().method, ours, peer, seconds, False


def splu_logdet(A):
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
    return np.log(splu(A, options={"SymmetricMode": True}, **options).U.diagonal()).sum()


def traces(given, side=1000):
    square = lattice((side, side), disorder=1.0)
    for rtol in 1e-2, 1e-4:
        yield from against_samplers(f"trace exp, {side}² lattice", square, "exp", rtol, 16)
    edge = round(side ** (2 / 3))
    cube = lattice((edge,) * 3, shift=6.118)
    for rtol in 1e-3, 1e-5:
        yield from against_samplers(f"logdet, {edge}³ lattice", cube, "log", rtol, 16)
    cube = lattice((edge,) * 3, disorder=0.1, shift=6.218)
    for rtol in 1e-3, 1e-5:
        yield from against_samplers(f"logdet, disordered {edge}³ lattice", cube, "log", rtol, 16)
    mesh = fd.gallery.mesh(side**2 // 10, rng=0)
    yield from against_samplers(f"trace exp, mesh of {mesh.shape[0]:,}", mesh, "exp", 1e-4, 64)


def determinants(given, side=1000):
    for shape, shift in ((side // 2,) * 2, 5.0), ((side // 2,) * 2, 4.001), ((side**2,), 2.001):
        A = sp.csc_array(lattice(shape, shift=shift))
        label = f"logdet, {'×'.join(map(str, shape))} lattice + {shift:g} I, rtol 1e-8"
        call = functools.partial(fd.logdet, A, rtol=1e-8, rng=0)
        yield against(label, call, "`splu`", functools.partial(splu_logdet, A))


def factors(given):
    made = vars(workloads(given.folder))
    fields = ["field(500, 500)", "field(1000, 1000)", "field(40, 40, 40)", "matern(316)"]
    for name in [*fields, "crossed_effects(20000, 2000, 200000)"]:
        A, title = eval(name, made), f"`{name.partition('(20000')[0]}`"
        peers = {"CHOLMOD": ("cholmod", name), "PARDISO": ("pardiso", name)}
        yield from against_others(
            given, f"logdet, {title}", functools.partial(fd.logdet, A), **peers
        )
        if name in fields:
            call = functools.partial(fd.diagonal, A, "inv")
            yield from against_others(
                given, f"diagonal inv, {title}", call, selinv=("selinv", name)
            )
        if name == fields[1]:
            call, peer = (
                functools.partial(fd.factor, 2 * A, like=fd.factor(A)),
                ("cholmod_again", name),
            )
            yield from against_others(given, f"factor again, {title}", call, CHOLMOD=peer)
    A = sp.csr_array(sp.eye_array(100_000) - 0.9 * made["neighbours"](100_000))
    theirs = functools.partial(splu, A.tocsc())
    yield against(
        "slogdet, I - 0.9 `neighbours(100_000)`", lambda: fd.slogdet(A)[1], "`splu`", theirs
    )


def irregular(given):
    """Meshes in three dimensions, indefinite matrices, and public ones that need pivoting."""
    made = vars(workloads(given.folder))
    for name in "solid(36)", "elasticity(22)", "space_time(45, 24)":
        peers = {peer: (peer.lower(), name) for peer in ("CHOLMOD", "PARDISO", "MUMPS")}
        call = functools.partial(fd.logdet, eval(name, made))
        yield from against_others(given, f"logdet, `{name}`", call, **peers)
    for name in "helmholtz(34)", "stokes(200, 200)", "stokes(18, 18, 18)":
        peers = {"PARDISO": ("pardiso", name, "False"), "MUMPS": ("mumps", name)}
        call = functools.partial(fd.slogdet, eval(name, made))
        yield from against_others(given, f"slogdet, `{name}`", call, **peers)
    for path in sorted((given.folder / "hard").glob("*.mtx")):
        A = fd.load(path)
        theirs = functools.partial(splu, A.tocsc())
        yield against(f"slogdet, `{path.stem}`", lambda A=A: fd.slogdet(A)[1], "`splu`", theirs)


def physics(given):
    made = workloads(given.folder)
    for name, t in ("anderson(1000, 1000)", -20j), ("heisenberg(20)", -5j):
        A = eval(name, vars(made))
        label, b = f"exp({t.imag:g}iH) b, `{name}`, rtol 1e-10", np.ones(A.shape[0])
        call = functools.partial(fd.apply, A, fd.functions.exp(t), b, rtol=1e-10)
        yield from against_others(given, label, call, quspin=("quspin", name, repr(t)))
    words = "pybinding", "700", "0.01", "8"
    if peer := elsewhere(given, "pybinding", *words):
        call = functools.partial(
            fd.moments, made.graphene(700), int(peer["value"]), samples=8, rng=0
        )
        label = f"{call.args[1]:,} moments, `graphene(700)`, 8 samples"
        yield label, "moments", side_by_side(call)[0], "pybinding", peer["seconds"], False


def gradients(given):
    """The RMS error of matfree's entries is to be that of ours."""
    if installed("matfree", "matfree"):
        A = workloads(given.folder).anderson(1000, 1000).sorted_indices()
        call = functools.partial(fd.gradient, fd.trace, A, "exp", rtol=1e-3)
        exact, ours = call(rtol=1e-9).value, side_by_side(call)[0]
        theirs = matfree_seconds(A, exact, np.sqrt(np.mean((call().value.data - exact.data) ** 2)))
        label = "gradient of trace exp, `anderson(1000, 1000)`, rtol 0.001"
        yield label, call().method, ours, "matfree", theirs, True


def exponentials(given, side=1000):
    A, b = lattice((side, side), disorder=1.0), np.random.default_rng(0).standard_normal(side**2)
    call, theirs = functools.partial(fd.apply, A, "exp", b, rtol=1e-10), lambda: expm_multiply(A, b)
    yield against(f"exp(A) b, {side}² lattice, rtol 1e-10", call, "`expm_multiply`", theirs)
    if krylov := getattr(sp.linalg, "funm_multiply_krylov", None):
        theirs = functools.partial(
            krylov, scipy.linalg.expm, A, b, assume_a="hermitian", rtol=1e-10
        )
        lengths = [functools.partial(theirs, restart_every_m=m) for m in (5, 10, 20)]
        ours, *seconds = side_by_side(call, *lengths)
        label = f"exp(A) b, {side}² lattice, rtol 1e-10"
        yield label, call().method, ours, "`funm_multiply_krylov`", min(seconds), False
    else:
        print("funm_multiply_krylov needs SciPy 1.17, and is skipped", file=sys.stderr)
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


def networks(given, side=1000):
    for label, G in (
        ("karate club", nx.karate_club_graph()),
        (f"small world of {3 * side:,}", nx.watts_strogatz_graph(3 * side, 4, 0.05, seed=0)),
        (f"scale-free graph of {3 * side:,}", nx.barabasi_albert_graph(3 * side, 3, seed=0)),
    ):
        calls = [functools.partial(one.subgraph_centrality, G) for one in (fd, nx)]
        yield against(f"subgraph centrality, {label}", calls[0], "networkx", calls[1])
    made, name = workloads(given.folder), "scale_free(100_000)"
    A = sp.csr_array(sp.eye_array(100_000) + made.laplacian(eval(name, vars(made))))
    call = functools.partial(fd.diagonal, A, "inv", atol=0.01, rng=0)
    label = f"diagonal of (I + L)⁻¹, `{name}`, atol 0.01"
    yield from against_others(given, label, call, networkit=("networkit", name, "0.1"))


def rounded(number):
    return f"{number:.2g}" if number < 10 else f"{float(f'{number:.2g}'):,.0f}"


def line(label, method, ours, peer, theirs, projected):
    factor = theirs / ours
    verdict = rounded(factor) if factor >= 1 else f"**{min(factor, 0.99):.2g}, we lose**"
    seconds = rounded(theirs) + " (projected)" * projected
    return f"| {label} | `{method}` | {rounded(ours)} | {peer} | {seconds} | {verdict} |"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    groups = traces, determinants, factors, irregular, exponentials, physics, networks, gradients
    parser.add_argument("folder", type=Path, help="that holds workloads.py and peers.py")
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(g.__name__ for g in groups)}")
    parser.add_argument("--python", action="append", help="that has peers of peers.py; may repeat")
    parser.add_argument("--write", type=Path, help="a page with a table between peers markers")
    given = parser.parse_args(argv)
    lines = [
        "| problem | our method | our seconds | peer | its seconds | times as fast |",
        "|---" * 6 + "|",
    ]
    print(*lines, sep="\n")
    for group in groups:
        for row in group(given) if group.__name__ in (given.groups or [group.__name__]) else ():
            lines.append(line(*row))
            print(lines[-1], flush=True)
    if given.write:
        table = "\n".join(["<!-- peers -->", *lines, "<!-- /peers -->"])
        page = given.write.read_text(encoding="utf-8")
        page = re.sub("<!-- peers -->.*<!-- /peers -->", lambda _: table, page, flags=re.DOTALL)
        given.write.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
