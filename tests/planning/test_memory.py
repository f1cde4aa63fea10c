"""Each method stays within `max_memory`, or is refused first.

`tracemalloc` counts the bytes of NumPy's arrays exactly. It cannot see what kernels and LAPACK
allocate, so `asv_benchmarks.audit.memory` checks the resident memory on larger problems.
"""

import functools
import tracemalloc

import numpy as np
import pytest

import fastdiag as fd
from fastdiag.functions import fermi
from fastdiag.planning.methods import NAMES
from oracles.matrices import grid

OVERHEAD = 2e6  # bytes that do not grow with n: Python objects, and a block of samples of f
LATTICE = grid(300, 300, shift=5.0, disorder=1)
SMALL = grid(25, 25, shift=5.0, disorder=1)
CASES = [
    ("dense", fd.diagonal, SMALL, "exp"),
    ("direct", fd.diagonal, LATTICE, "inv"),
    ("direct", fd.funm, SMALL, "inv"),
    ("rational", fd.diagonal, grid(90, 90, disorder=1), fermi(0.0, 10.0)),
    ("toeplitz", fd.funm, grid(50_000), "exp"),
    ("sweep", fd.funm, LATTICE, "exp"),
    ("ball", fd.diagonal, LATTICE, "exp"),
    ("krylov", fd.apply, LATTICE, "exp", np.ones((90_000, 4))),
    ("submatrix", fd.entries, LATTICE, "exp", [20_100], [20_101]),
    ("stochastic-split", fd.trace, LATTICE, "log"),
    ("stochastic-full", fd.trace, LATTICE, "exp"),
    ("stochastic-diagonal", fd.diagonal, LATTICE, "log"),
    ("split", fd.trace, LATTICE, "log"),
    ("full", fd.diagonal, LATTICE, "log"),
    ("deflated", fd.trace, LATTICE, "exp"),
]


def peak_and_outcome(call):
    """The most bytes that a call holds, and its result or its refusal."""
    tracemalloc.start()
    try:
        try:
            outcome = call()
        except fd.LimitError as refusal:
            outcome = refusal
        return tracemalloc.get_traced_memory()[1], outcome
    finally:
        tracemalloc.stop()


def test_each_method_has_a_case():
    assert {case[0] for case in CASES} == set(NAMES)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case[0]}-{case[1].__name__}")
def test_the_peak_is_within_the_cap(case):
    method, quantity, *arguments = case
    options = {"method": method, "rtol": 0.02, "rng": 0}
    planned = fd.plan(quantity, *arguments, **options).memory
    call = functools.partial(quantity, *arguments, **options)
    call()  # the compiler's memory does not count
    outcomes = []
    for cap in 1.05 * planned, planned / 2, planned / 50:
        peak, outcome = peak_and_outcome(functools.partial(call, max_memory=cap))
        assert peak <= 1.2 * cap + OVERHEAD
        outcomes.append(outcome)
    assert isinstance(outcomes[0], fd.Result)
    assert isinstance(outcomes[-1], fd.LimitError) and "max_memory" in str(outcomes[-1])
