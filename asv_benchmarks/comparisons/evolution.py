"""Time evolution and densities of states, in scipy's products and beside their peers."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

import fastdiag as fd
from fastdiag.functions import exp

from .measuring import peak_memory, side_by_side
from .rational import workloads


def lindbladian(spins, drive=1.0, damping=0.1):
    """A driven Ising chain in which each spin decays, on density matrices stacked by rows."""

    def at(site, operator):
        before, after = sp.eye_array(2**site), sp.eye_array(2 ** (spins - site - 1))
        return sp.csr_array(sp.kron(sp.kron(before, operator), after))

    lower, up, one = np.eye(2, k=-1), np.diag([1.0, -1.0]), sp.eye_array(2**spins)
    H = sum(drive * at(k, lower + lower.T) for k in range(spins))
    H += sum(at(k, up) @ at(k + 1, up) for k in range(spins - 1))
    total = -1j * (sp.kron(H, one) - sp.kron(one, H.T))
    for jump in (at(k, lower) for k in range(spins)):
        count = jump.T @ jump
        total += damping * (sp.kron(jump, jump) - (sp.kron(count, one) + sp.kron(one, count)) / 2)
    total = sp.csr_array(total)
    total.eliminate_zeros()
    return total


def in_products(A, call):
    x = np.ones(A.shape[0])
    return call, "one product", lambda: [A @ x for _ in range(20)], 1 / 20


def evolving(A, f, dtype=float):
    b = np.random.default_rng(0).standard_normal(A.shape[0] * (1 + (dtype is complex))).view(dtype)
    return partial(fd.apply, A, f, b, rtol=1e-8)


def rows(folder):
    """A name, our call, what it is set beside, the call of that, and a factor on its time."""
    made = workloads(folder)
    A = made.anderson(1000, 1000)
    yield "1000² lattice, t = 20", *in_products(A, evolving(A, exp(-20j)))
    yield "the same with a complex b", *in_products(A, evolving(A, exp(-20j), complex))
    for name, make, t in [
        ("graphene of 700² cells", partial(made.graphene, 700), 20),
        ("100³ lattice", partial(made.anderson, 100, 100, 100), 10),
        ("20 spins", partial(made.heisenberg, 20), 5),
    ]:
        yield f"{name}, t = {t}", *in_products(A := make(), evolving(A, exp(-1j * t)))
    call = partial(fd.trace, A := made.heisenberg(18), exp(-1), rtol=1e-3, rng=0)
    yield "trace of exp(-H), 18 spins, rtol 1e-3", *in_products(A, call)
    A = made.anderson(300, 300)
    for last in (20, 200):
        times = [exp(-1j * t) for t in np.linspace(0, last, 201)[1:]]
        yield f"200 times up to {last}", evolving(A, times), "the last", evolving(A, times[-1]), 1
    L = lindbladian(8)
    b, norm = np.eye(1, L.shape[0], dtype=complex)[0], abs(L).sum(axis=0).max()
    for size in (10, 100, 300, 1000):
        call = partial(fd.apply, L, exp(size / norm), b, rtol=1e-8)
        peer = partial(expm_multiply, size / norm * L, b)
        yield f"Lindbladian of 8 spins, t‖A‖ = {size}", call, "`expm_multiply`", peer, 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="that holds workloads.py")
    parser.add_argument("only", nargs="*", default=[""], help="words in the names of some rows")
    given = parser.parse_args()
    print("| problem | seconds | beside | ours over that |\n" + "|---" * 4 + "|")
    for name, call, title, other, factor in rows(given.folder):
        if any(word in name for word in given.only):
            ours, theirs = side_by_side(call, other, rounds=9)
            print(f"| {name} | {ours:.3f} | {title} | {ours / factor / theirs:.3g} |", flush=True)
    call = evolving(workloads(given.folder).anderson(1000, 1000), exp(-20j))
    print(f"beyond its output, the first takes {peak_memory(call) / 8e6 - 2:.1f} real vectors")


if __name__ == "__main__":
    main()
