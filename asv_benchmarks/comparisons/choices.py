"""Compare method="auto" with the fastest forced method, over matrices, functions and tolerances."""

import argparse
import functools
import itertools
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import fastdiag as fd

from . import rational
from .measuring import side_by_side

WORTH_RUNNING = 12  # times the chosen method's predicted work
lattice = functools.partial(fd.gallery.lattice, rng=0)


def matrices(folder):
    """Each with the shift that makes it positive definite, if it is Hermitian."""
    yield "chain 300", lattice(300, disorder=1.0), 3.1
    yield "chain 10^5", lattice(10**5, disorder=1.0), 3.1
    yield "square 30", lattice((30, 30), disorder=1.0), 5.1
    yield "square 300", lattice((300, 300), disorder=1.0), 5.1
    yield "clean square 300", lattice((300, 300)), 4.1
    yield "cube 40", lattice((40, 40, 40), disorder=1.0), 7.1
    yield "ring 10^5", fd.gallery.ring_laplacian(10**5, 5) / 4, 0.1
    yield "mesh 30,000", fd.gallery.mesh(30_000, rng=0), 6.0
    yield "unsymmetric", fd.gallery.multidiagonal(50_000, [-200, -1, 0, 1, 3], rng=0), None
    yield (
        "complex",
        fd.gallery.multidiagonal(20_000, [0, 1, 90], hermitian=True, dtype=complex, rng=0),
        7.0,
    )
    for name in ("G50", "dwt_992", "airfoil1", "cca", "power", "ca-GrQc") if folder else ():
        yield name, fd.load(folder / f"{name}.mtx"), None


def calls(A, shift):
    rng, n = np.random.default_rng(0), A.shape[0]
    rows = rng.integers(0, n - 1, 200)
    for rtol in 1e-3, 1e-8:
        yield "trace exp", fd.trace, (A, "exp"), rtol
        if shift is not None:
            yield "trace log", fd.trace, (A + shift * sp.eye_array(n), "log"), rtol
    yield "diagonal exp", fd.diagonal, (A, "exp"), 1e-6
    yield "200 entries", fd.entries, (A, "exp", rows, rows + 1), 1e-6
    yield "1 entry", fd.entries, (A, "exp", rows[:1], rows[:1] + 1), 1e-6
    yield "apply", fd.apply, (A, "exp", rng.standard_normal(n)), 1e-8
    if n < 20_000:
        yield "funm", fd.funm, (A, "exp"), 1e-3
    if shift is not None and n < 10**5:
        b, barely = rng.standard_normal(n), A + (shift - 0.0999) * sp.eye_array(n)
        for beta in 3, 10, 100:
            yield f"diagonal fermi {beta}", fd.diagonal, (A, fd.functions.fermi(0.3, beta)), 1e-6
        yield "trace fermi 100", fd.trace, (A, fd.functions.fermi(0.3, 100)), 1e-3
        yield "apply fermi 100", fd.apply, (A, fd.functions.fermi(0.3, 100), b), 1e-6
        yield "apply invsqrt", fd.apply, (barely, "invsqrt", b), 1e-6


def stiff_calls(folder):
    """The problems of `rational.py`, which need its folder."""
    for label, call in rational.problems(folder).items() if folder else ():
        yield label, call.func, call.args, 1e-6


def compare(quantity, arguments, rtol):
    """The chosen method, and the seconds and predicted work of "auto" and of each rival."""
    plan, runs = fd.plan(quantity, *arguments, rtol=rtol), {}
    for offer in plan, *plan.alternatives:
        if offer.work <= WORTH_RUNNING * plan.work + 1e8 and offer.work < 4e11:
            call = functools.partial(quantity, *arguments, rtol=rtol, rng=0, method=offer.method)
            if call(max_work=2 * WORTH_RUNNING * plan.work + 1e9).converged:
                runs[offer.method] = call, offer.work
    runs["auto"] = functools.partial(quantity, *arguments, rtol=rtol, rng=0), plan.work
    times = side_by_side(*(call for call, _ in runs.values()), seconds=1)
    measured = {name: (time, runs[name][1]) for name, time in zip(runs, times, strict=True)}
    return runs["auto"][0]().method, measured


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the matrices whose names start so")
    parser.add_argument("--matrices", type=Path, help="a folder of SuiteSparse .mtx files")
    parser.add_argument("--workloads", type=Path, help="a folder that holds workloads.py")
    given, verdicts = parser.parse_args(argv), []
    warnings.simplefilter("ignore", fd.ConvergenceWarning)
    grid = ((name, calls(A, shift)) for name, A, shift in matrices(given.matrices))
    for name, some in itertools.chain(grid, [("stiff", stiff_calls(given.workloads))]):
        if given.names and not name.startswith(tuple(given.names)):
            continue
        for label, quantity, arguments, rtol in some:
            chosen, measured = compare(quantity, arguments, rtol)
            auto = measured.pop("auto")[0]
            best = min((time for time, _ in measured.values()), default=auto)
            verdicts.append(auto <= max(2 * best, best + 0.002))
            rivals = ", ".join(
                f"{m} {1e3 * t:.3g} ({5e-8 * w:.3g})" for m, (t, w) in measured.items()
            )
            mark = "" if verdicts[-1] else "SLOW "
            print(
                f"{mark}{name}, {label}, {rtol:g}: {chosen} {1e3 * auto:.3g} | {rivals}", flush=True
            )
    print("Times are in ms, with the predicted ones in brackets.")
    print(
        f"{sum(verdicts)} of {len(verdicts)} are within twice the fastest method's time, or 2 ms."
    )


if __name__ == "__main__":
    main()
