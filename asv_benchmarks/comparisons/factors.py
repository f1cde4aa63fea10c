"""The factorisation beside CHOLMOD, PARDISO, selinv and splu, and how it scales."""

import argparse
import importlib
import json
import os
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import scipy.sparse as sp
from scipy.sparse.linalg import splu

import fastdiag as fd

from .measuring import side_by_side

FIELDS = ["field(500, 500)", "field(1000, 1000)", "field(40, 40, 40)", "matern(316)"]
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


def peer_seconds(given, peer, name):
    """CHOLMOD is fastest when only its BLAS has threads."""
    limit = {"OMP_THREAD_LIMIT": "1"} if peer.startswith("cholmod") else {}
    words = [given.python, "peers.py", peer, name]
    done = subprocess.run(words, cwd=given.folder, env=os.environ | limit, capture_output=True)
    done.check_returncode()
    return json.loads(done.stdout)["seconds"]


def show(label, ours, theirs):
    peers = ", ".join(f"{peer} {seconds:.2f}" for peer, seconds in theirs.items())
    print(f"| {label} | {ours:.2f} | {peers} | {min(theirs.values()) / ours:.1f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="that holds workloads.py and peers.py")
    parser.add_argument("--python", default=sys.executable, help="that has the peers installed")
    given = parser.parse_args()
    sys.path.append(str(given.folder))
    workloads = importlib.import_module("workloads")

    def row(label, name, call, **peers):
        ours = side_by_side(call)[0]
        theirs = {title: peer_seconds(given, peer, name) for title, peer in peers.items()}
        show(f"{label} of `{name}`", min(ours, *side_by_side(call)), theirs)

    print("| problem | our seconds | the peers' | times as fast |\n|---|---|---|---|")
    for name in [*FIELDS, "crossed_effects(20000, 2000, 200000)"]:
        A = eval(name, vars(workloads))
        row("`logdet`", name, partial(fd.logdet, A), CHOLMOD="cholmod", PARDISO="pardiso")
        if name in FIELDS:
            row("diagonal of the inverse", name, partial(fd.diagonal, A, "inv"), selinv="selinv")
        if name == FIELDS[1]:
            again = partial(fd.factor, 2 * A, like=fd.factor(A))
            row("`factor` with `like`", name, again, CHOLMOD="cholmod_again")
    A = sp.csr_array(sp.identity(100_000) - 0.9 * workloads.neighbours(100_000))
    ours, theirs = side_by_side(partial(fd.slogdet, A), partial(splu, A.tocsc()))
    show("`slogdet` of I - 0.9 `neighbours(100_000)`", ours, {"`splu`": theirs})

    small, large = workloads.field(316, 316), workloads.field(1000, 1000)
    times = side_by_side(*(partial(fd.diagonal, A, "inv") for A in (small, large)))
    peaks = [next(peak_and_factor(A)) for A in (small, large)]
    print(
        f"ten times the n: {times[1] / times[0]:.1f} in time, {peaks[1] / peaks[0]:.1f} in memory"
    )
    for name in FIELDS:
        peak, factor = peak_and_factor(eval(name, vars(workloads)))
        print(f"peak memory over the factor, {name}: {peak / factor:.2f}")


if __name__ == "__main__":
    main()
