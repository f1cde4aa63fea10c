import re

import numpy as np
import pytest
import scipy.sparse as sp

import fastdiag as fd
from fastdiag.factorization import pivoting
from fastdiag.methods.offer import Offer
from fastdiag.methods.probing import partition
from fastdiag.methods.sweep import supports
from fastdiag.planning import planner
from fastdiag.quantities.outcome import Outcome
from oracles.dense import assert_covers, hermitian_trace
from oracles.matrices import grid, grid_eigenvalues, random_graph

LATTICE = grid(200, 200, disorder=1)


def small_world():
    A = random_graph(12000, 5).tolil()
    A[:30, :30] = 1
    return A


@pytest.mark.parametrize(
    ("method", "quantity", "arguments", "options"),
    [
        ("dense", fd.trace, lambda: (grid(20, disorder=1), "exp"), {}),
        ("sweep", fd.diagonal, lambda: (LATTICE, "exp"), {}),
        ("sweep", fd.trace, lambda: (LATTICE, "exp"), {"degree": 30}),
        ("ball", fd.trace, lambda: (fd.gallery.mesh(5000, rng=0), "exp"), {}),
        ("toeplitz", fd.trace, lambda: (grid(10**5), "exp"), {}),
        ("toeplitz", fd.trace, lambda: (fd.Toeplitz({-1: 1, 1: 1}, 10**12), "exp"), {}),
        ("krylov", fd.apply, lambda: (LATTICE, "exp", np.ones(40000)), {}),
        ("direct", fd.logdet, lambda: (grid(1000, 5, shift=4.0),), {}),
        ("deflated", fd.trace, lambda: (small_world(), "exp"), {}),
        (
            "stochastic-full",
            fd.trace,
            lambda: (grid(30, 30, 30), fd.functions.fermi(1, 5)),
            {"rtol": 1e-2},
        ),
        ("stochastic-full", fd.trace, lambda: (LATTICE, "exp"), {"samples": 8, "rtol": 1e-2}),
    ],
)
def test_the_plan_names_the_method_that_fits_and_runs(method, quantity, arguments, options):
    plan = fd.plan(quantity, *arguments(), **options)
    assert plan.method == quantity(*arguments(), rng=0, **options).method == method
    assert plan.work > 0 and plan.memory > 0 and f"* {method}" in str(plan)


def test_the_runners_up_are_dearer_and_the_rest_have_a_reason():
    plan = fd.plan(fd.trace, LATTICE, "exp")
    assert plan.alternatives[0].method == "ball"
    assert all(other.work > plan.work for other in plan.alternatives)
    assert plan.refused["toeplitz"] == "A is not Toeplitz"
    assert plan == fd.plan(fd.trace, LATTICE, "exp")


def test_planning_builds_nothing(monkeypatch):
    for module, name in (supports, "build"), (partition, "algorithm1"), (pivoting, "Triangles"):
        monkeypatch.delattr(module, name)
    assert fd.plan(fd.logdet, LATTICE + 6 * sp.eye_array(40000)).alternatives


@pytest.mark.parametrize(("work", "winner"), [(0.9e9, "sure"), (0.4e9, "likely")])
def test_a_bound_wins_at_a_similar_cost(monkeypatch, work, winner):
    def method(work, kind):
        outcome = Outcome(np.ones(1), np.zeros(1), np.ones(1), kind, None)
        return lambda problem, ceiling: Offer(None, work, 1, kind, lambda budget: outcome)

    methods = {"likely": method(work, "confidence"), "sure": method(1e9, "bound")}
    monkeypatch.setattr(planner, "METHODS", methods)
    assert fd.trace(LATTICE, "exp").method == winner


def test_sampling_that_turns_out_dear_yields_to_a_sure_method():
    A = sp.block_diag([random_graph(1500, 4)] + [0.9 * np.ones((12, 12))] * 100, format="csr")
    A = sp.csr_array(A + sp.diags_array(np.linspace(0, 1, 2700)))
    result = fd.trace(A, "exp", rtol=1e-9, rng=0)
    assert result.error_kind == "bound"
    assert_covers(result, hermitian_trace(A, np.exp))


@pytest.mark.parametrize("method", ["auto", "sweep", "ball", "dense", "full"])
def test_an_output_beyond_max_memory_is_refused_with_its_size(method):
    with pytest.raises(fd.LimitError, match=r"needs .*iB, but max_memory is 20 MiB. Raise"):
        fd.funm(LATTICE, "exp", method=method, max_memory=20 * 2**20)


@pytest.mark.parametrize("method", ["auto", "sweep", "ball", "submatrix"])
def test_work_beyond_max_work_is_refused(method):
    with pytest.raises(fd.LimitError, match="operations, but max_work is 1e"):
        fd.diagonal(LATTICE, "exp", method=method, max_work=1e6)


def test_a_hopeless_problem_is_refused_by_default():
    with pytest.raises(fd.LimitError, match="max_memory|max_work"):
        fd.funm(random_graph(300_000, 8), "exp")


def test_a_trace_beyond_max_work_comes_back_unconverged():
    with pytest.warns(fd.ConvergenceWarning, match="max_work"):
        result = fd.trace(grid(30, 30, 30), "exp", rtol=1e-10, max_work=1e8, rng=0)
    assert_covers(result, np.exp(grid_eigenvalues(30, 30, 30)).sum())


def test_samples_beyond_max_work_are_refused():
    with pytest.raises(fd.LimitError, match="max_work"):
        fd.trace(LATTICE, "exp", method="stochastic-full", samples=10**10)


def test_the_degree_that_a_refusal_suggests_does_fit():
    with pytest.raises(fd.LimitError, match="would fit") as caught:
        fd.funm(LATTICE, "exp", method="sweep", max_memory=40 * 2**20)
    degree = int(re.search(r"degree=(\d+)", str(caught.value))[1])
    value = fd.funm(LATTICE, "exp", method="sweep", degree=degree, max_memory=40 * 2**20).value
    assert 20 * 2**20 < value.data.nbytes + value.indices.nbytes <= 40 * 2**20
