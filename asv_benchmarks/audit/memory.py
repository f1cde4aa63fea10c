"""Check each method's peak of resident memory against `max_memory`, refusals included. Linux only.

    python -m asv_benchmarks.audit.memory [WORD ...]

Each call runs with the cap that its own plan asks for, and with fractions of it. The audit fails if
a call adds more than 1.2 times its cap, and the few megabytes that any call may take.
"""

import contextlib
import ctypes
import sys
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import fastdiag as fd
from fastdiag.functions import exp, fermi, resolvent, step

SLACK = 6e6  # bytes
SHARES = 1.0, 0.5, 0.1


def resident(key):
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(key))


def peak(call):
    """The bytes that a call adds at its peak, and whether it was answered."""
    ctypes.CDLL(None).malloc_trim(0)
    before, answered = resident("VmRSS"), False
    Path("/proc/self/clear_refs").write_text("5")
    with contextlib.suppress(ValueError):
        call()
        answered = True
    return resident("VmHWM") - before, answered


@cache
def matrix(kind, n):
    side = int(n**0.5)
    A = fd.gallery.lattice((side, side), disorder=1.0, shift=5.0, rng=0)
    if kind == "chain":
        return fd.gallery.lattice(n, shift=2.5)
    if kind == "shuffled":
        order = np.random.default_rng(0).permutation(side**2)
        return A[order][:, order].sorted_indices()
    if kind == "hollow":  # its pivots are 2 by 2, and many are delayed
        return fd.gallery.lattice((side, side + 1))
    if kind == "permuted":  # its rows need a matching
        return A[np.random.default_rng(0).permutation(side**2)]
    if kind == "unsymmetric":
        return sp.csr_array(A + 0.3 * sp.triu(A, 1))
    if kind == "stiff":
        return sp.csr_array(-1e4 * (A + 0.01 * sp.triu(A, 1) - 0.4 * sp.eye_array(side**2)))
    return A + 0j if kind == "complex" else A


def cases():
    """The call, the kind and size of A, the function, the methods, and further options."""
    every = "lattice shuffled unsymmetric complex"
    rough = {"rtol": 1e-2}
    yield fd.trace, every, 400_000, "exp", "auto sweep ball stochastic-full", {"rtol": 1e-3}
    yield fd.trace, "lattice", 200_000, "exp", "full split stochastic-split deflated", rough
    yield fd.diagonal, every, 400_000, "exp", "auto sweep ball", {"rtol": 1e-3}
    yield fd.diagonal, "lattice", 200_000, "exp", "full stochastic-diagonal", {"rtol": 0.1}
    yield fd.diagonal, "lattice", 100_000, "exp", "deflated", {"rtol": 0.1, "max_work": 2e10}
    yield fd.diagonal, "lattice unsymmetric", 900, "exp", "dense", {}
    yield fd.trace, every, 200_000, "log", "auto direct", {"rtol": 1e-8}
    yield fd.diagonal, every + " hollow", 100_000, "inv", "direct", {}
    yield fd.diagonal, "lattice complex", 40_000, resolvent(5 + 0.01j), "auto", {}
    yield fd.diagonal, "lattice", 40_000, fermi(5, 30), "rational", {}
    yield fd.trace, "lattice", 40_000, step(5), "rational", {}
    yield fd.funm, every, 40_000, "exp", "auto sweep ball full", {"rtol": 1e-3}
    yield fd.funm, "lattice unsymmetric", 2000, "inv", "auto direct", {}
    yield fd.funm, "lattice", 1500, "exp", "dense", {}
    yield fd.funm, "chain", 400_000, "exp", "toeplitz", {}
    yield fd.apply, every, 1_000_000, "exp", "auto", {}
    yield fd.apply, "lattice unsymmetric", 400_000, [exp(t) for t in (1, 2, 3)], "krylov", {}
    yield fd.apply, "lattice unsymmetric", 200_000, "inv", "direct", {}
    yield fd.apply, "lattice", 100_000, "invsqrt", "rational", {}
    yield fd.apply, "stiff", 100_000, "exp", "rational", {}
    yield fd.entries, every, 400_000, "exp", "sweep ball krylov submatrix", rough
    yield fd.entries, "lattice", 100_000, "inv", "direct", {}
    yield fd.density, "lattice", 1_000_000, None, "stochastic-full", {"rtol": 0.1}
    yield fd.factor, every + " chain hollow permuted", 200_000, None, "auto", {}
    yield fd.factor, "chain", 2_000_000, None, "auto", {}


def bound_call(quantity, A, f, method, options):
    """The call with all but its cap, and the cap to start from."""
    if quantity is fd.factor:
        return partial(fd.factor, A), peak(partial(fd.factor, A))[0]
    n = A.shape[0]
    arguments = {
        fd.apply: (f, np.ones(n)),
        fd.entries: (f, [0, n // 2], [1, n // 2]),
        fd.density: (np.linspace(1, 9, 20), 0.3),
    }.get(quantity, (f,))
    options = {"method": method, "rng": 0, **options}
    planned = fd.plan(quantity, A, *arguments, **options).memory
    return partial(quantity, A, *arguments, **options), planned


def main(words):
    warnings.simplefilter("ignore")
    failures = 0
    for quantity, kinds, n, f, methods, options in cases():
        for kind, method in ((k, m) for k in kinds.split() for m in methods.split()):
            name = f"{quantity.__name__} {getattr(f, 'name', f)!s:.12} {kind} {method}"
            if not all(word in name for word in words):
                continue
            try:
                call, planned = bound_call(quantity, matrix(kind, n), f, method, options)
                call()  # compiles the kernels
            except ValueError:
                continue
            cells = []
            for share in SHARES:
                cap = 1.05 * share * planned
                used, answered = peak(partial(call, max_memory=cap))
                failed = used > 1.2 * cap + SLACK
                failures += failed
                cells.append(f"{used / cap:5.2f}{' ' if answered else 'r'}{'!' if failed else ' '}")
            print(f"{name:52}{planned / 1e6:7.0f} MB ", *cells, flush=True)
    print(f"{failures} calls exceed their cap. Peaks are over the cap; r marks a refusal.")
    return failures


if __name__ == "__main__":
    sys.exit(bool(main(sys.argv[1:])))
