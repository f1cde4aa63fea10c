"""The rational method, in units of one inversion or one factorisation, and beside scipy."""

import argparse
import importlib
import sys
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

import fastdiag as fd
from fastdiag.approximation import partial_fractions
from fastdiag.approximation.region import Region
from fastdiag.core import finish
from fastdiag.functions import exp, fermi, power, resolvent, step
from fastdiag.runtime import threads
from fastdiag.scalar.named import as_function

from .measuring import side_by_side

SHORT = 200  # a time at which `expm_multiply` ends. Its work is proportional to the time


def workloads(folder):
    sys.path.append(str(folder))
    return importlib.import_module("workloads")


def problems(folder):
    made = workloads(folder)

    def apply(A, f):
        return partial(fd.apply, A, f, np.random.default_rng(0).standard_normal(A.shape[0]))

    H, L = made.anderson(300, 300), made.laplacian(made.grid(500, 500))
    signs = (-1.0) ** np.add.outer(np.arange(300), np.arange(300)).ravel()
    staggered = sp.csr_array(sp.diags_array(signs / 2) - made.grid(300, 300))
    W = sp.eye_array(100_000) - 0.9 * made.neighbours(100_000)
    return {
        "resolvent": partial(fd.diagonal, H, resolvent(0.5 + 0.01j)),
        **{f"fermi {b}": partial(fd.diagonal, H, fermi(0, b)) for b in (10, 100, 10_000)},
        "step": partial(fd.diagonal, staggered, step(0)),
        "count": partial(fd.trace, staggered, step(0)),
        "graphene": partial(fd.diagonal, made.graphene(200, flux=0.01), fermi(0, 100)),
        "matern": apply(made.matern(316), "invsqrt"),
        "power": apply(L + 1e-7 * sp.eye_array(250_000), power(-0.3)),
        "heat": apply(L, exp(-1e5)),
        "convection": apply(made.convection(300), exp(0.005)),
        "log": partial(fd.trace, W, "log"),
    }


def yardsticks(folder, calls):
    """For some problems: what they are set beside, its call, and a factor on its time."""
    unit = "the unit", partial(fd.diagonal, workloads(folder).field(300, 300), "inv"), 1
    (Q, *_), (L, _, b), (C, _, c) = (calls[name].args for name in ("matern", "heat", "convection"))
    return dict.fromkeys(list(calls)[:6], unit) | {
        "matern": ("`factor` with `like`", partial(fd.factor, Q, like=fd.factor(Q)), 1),
        "heat": ("`expm_multiply`*", partial(expm_multiply, -SHORT * L, b), 1e5 / SHORT),
        "convection": ("`expm_multiply`", partial(expm_multiply, 0.005 * C, c), 1),
    }


def fitting_seconds():
    cases = [(fermi(0, beta), -5, 5) for beta in (10, 100, 10_000)]
    cases += [(as_function(f), 1e-8, 1) for f in ("log", "invsqrt", power(-0.3))]
    cases += [(as_function(f), 0, 8) for f in ("sqrt", "entropy", exp(-1e5))]
    with threads.serial_blas(), np.errstate(all="ignore"):
        for f, *ends in cases:
            region = Region(np.array([ends], float))
            sizes = np.array([partial_fractions.largest(f, region)])
            stages = partial(partial_fractions.fit, [f], sizes, region, np.array([1e-6]), True)
            yield min(side_by_side(lambda stages=stages: finish(stages())))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="that holds workloads.py")
    folder = parser.parse_args().folder
    calls = problems(folder)
    others = yardsticks(folder, calls)
    print("| problem | factorisations | seconds | beside | ours over that |\n" + "|---" * 5 + "|")
    for name, call in calls.items():
        title, other, factor = others.get(name, ("", lambda: None, 0))
        ours, theirs = side_by_side(call, other, seconds=12)
        beside = f"{title} {factor * theirs:.3g} | {ours / factor / theirs:.3g}" if factor else "|"
        print(f"| {name} | {call().info.get('poles', '')} | {ours:.2f} | {beside} |", flush=True)
    print(f"the longest search for poles takes {max(fitting_seconds()):.3f} s")


if __name__ == "__main__":
    main()
