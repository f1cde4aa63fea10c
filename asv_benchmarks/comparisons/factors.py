"""How the time and the memory of the factorisation scale, and its order beside that of METIS."""

import argparse
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import fastdiag as fd

from . import rational
from .measuring import side_by_side

FIELDS = ["field(500, 500)", "field(1000, 1000)", "field(40, 40, 40)", "matern(316)"]
MESHES = ["solid(36)", "elasticity(22)", "space_time(45, 24)", "regions(100_000)"]
# Fronts are raw memory, which only the system sees. So a new process reads its own peak, on Linux.
PEAK = """
import pickle, re, sys
import fastdiag as fd
def held(key):
    return 1024 * int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
A = pickle.load(sys.stdin.buffer)
fd.diagonal(A[:9000, :9000], "inv", method="direct")
open("/proc/self/clear_refs", "w").write("5")
before = held("VmRSS")
fill = fd.diagonal(A, "inv").info["fill"]
print(held("VmHWM") - before, 8 * fill)
"""


def peak_and_factor(A):
    done = subprocess.run([sys.executable, "-c", PEAK], input=pickle.dumps(A), capture_output=True)
    return map(int, done.stdout.split())


def work_over_metis(A):
    """The work of the order that `fd.factor` takes over that in METIS's: in all, and in flops."""
    import pymetis

    graph = sp.csr_array(sp.triu(A, 1) + sp.tril(A, -1))
    order = pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))[0]
    trees = [fd.factor(A, order=one)._factors.numeric.tree for one in (None, np.array(order))]
    w, b = ([1.0 * getattr(tree, name) for tree in trees] for name in ("widths", "below"))
    flops = [(w[k] * (w[k] ** 2 / 3 + w[k] * b[k] + b[k] ** 2)).sum() for k in (0, 1)]
    return trees[0].work / trees[1].work, flops[0] / flops[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="that holds workloads.py")
    workloads = rational.workloads(parser.parse_args().folder)
    small, large = workloads.field(316, 316), workloads.field(1000, 1000)
    times = side_by_side(*(partial(fd.diagonal, A, "inv") for A in (small, large)))
    peaks = [next(peak_and_factor(A)) for A in (small, large)]
    print(
        f"ten times the n: {times[1] / times[0]:.1f} in time, {peaks[1] / peaks[0]:.1f} in memory"
    )
    for name in FIELDS + MESHES[:2]:
        peak, factor = peak_and_factor(eval(name, vars(workloads)))
        print(f"peak memory over the factor, {name}: {peak / factor:.2f}")
    for name in MESHES:
        work, flops = work_over_metis(eval(name, vars(workloads)))
        print(f"over METIS, {name}: {work:.2f} in work, {flops:.2f} in flops")


if __name__ == "__main__":
    main()
