import re

import numpy as np
import pytest
import scipy.sparse as sp

import fastdiag as fd
from fastdiag.candidates import Candidate, Method
from fastdiag.factorization import pivoting
from fastdiag.methods.sweep import supports
from fastdiag.pattern import partition
from fastdiag.quantities import Kind
from fastdiag.quantities.outcome import Outcome
from oracles.dense import assert_covers, hermitian_trace
from oracles.matrices import grid, grid_eigenvalues, random_graph

LATTICE = grid(200, 200, disorder=1)


def small_world():
    A = random_graph(12000, 5).tolil()
    A[:30, :30] = 1
    return A


@pytest.mark.slow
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


def test_the_runners_up_cost_more_and_the_rest_have_a_reason():
    plan = fd.plan(fd.trace, LATTICE, "exp")
    assert plan.alternatives[0].method == "ball"
    assert all(other.work > plan.work for other in plan.alternatives)
    assert plan.refused["toeplitz"] == "A is not Toeplitz"
    assert plan == fd.plan(fd.trace, LATTICE, "exp")


def test_planning_builds_nothing(monkeypatch):
    for module, name in (
        (supports, "build"),
        (partition, "algorithm1"),
        (pivoting, "NumericFactors"),
    ):
        monkeypatch.delattr(module, name)
    assert fd.plan(fd.logdet, LATTICE + 6 * sp.eye_array(40000)).alternatives


def stub(name, work, kind="bound", bounds=(), stages=None, error=0.0):
    """A method for a trace of 1, which notes in `stages` each bound that it has got past."""

    def estimate(problem):
        for bound in bounds:
            yield bound
            stages.append((name, bound))
        return Candidate(lambda _: [Outcome(np.ones(1), np.full(1, error), kind)], work, 1, kind)

    return Method(name, estimate, {Kind.TRACE})


@pytest.mark.parametrize(("work", "winner"), [(0.9e9, "sure"), (0.4e9, "likely")])
def test_a_bound_wins_at_a_similar_cost(compete, work, winner):
    stubs = stub("likely", work, "confidence"), stub("sure", 1e9)
    compete(*stubs)
    assert fd.trace(LATTICE, "exp").method == winner


def test_no_stage_runs_for_a_method_that_is_known_to_lose(compete):
    stages = []
    stubs = stub("a", 1e12, "bound", [1e8, 1e11], stages), stub("b", 1e9, "bound", [2e8], stages)
    compete(*stubs)
    assert fd.trace(LATTICE, "exp").method == "b"
    assert stages == [("a", 1e8), ("b", 2e8)]


def test_a_miss_goes_on_to_the_next_method_unless_that_costs_far_more(compete, attempts):
    stubs = stub("a", 1e9, error=0.1), stub("b", 2e9, error=0.01), stub("c", 1e12)
    compete(*stubs)
    with pytest.warns(fd.ConvergenceWarning, match="error 0.01 of method 'b'"):
        fd.trace(LATTICE, "exp")
    assert attempts == ["a", "b"]


def test_no_method_is_tried_after_the_factors_that_were_given(attempts):
    factor = fd.factor(grid(300, shift=2.0))
    with pytest.warns(fd.ConvergenceWarning):
        fd.diagonal(factor, "inv", rtol=1e-14)
    assert attempts == ["direct"]


def test_sampling_that_turns_out_expensive_yields_to_a_sure_method():
    A = sp.block_diag([random_graph(1500, 4)] + [0.9 * np.ones((12, 12))] * 100, format="csr")
    A = sp.csr_array(A + sp.diags_array(np.linspace(0, 1, 2700)))
    result = fd.trace(A, "exp", rtol=1e-9, rng=0)
    assert result.error_kind == "bound"
    assert_covers(result, hermitian_trace(A, np.exp))


@pytest.mark.parametrize("method", ["auto", "sweep", "ball", "dense", "full"])
def test_an_output_beyond_max_memory_is_refused_with_its_size(method):
    with pytest.raises(fd.LimitError, match=r"needs .*iB, but max_memory is 20 MiB.* Raise"):
        fd.funm(LATTICE, "exp", method=method, max_memory=20 * 2**20)


@pytest.mark.parametrize("method", ["auto", "sweep", "ball", "submatrix"])
def test_work_beyond_max_work_is_refused(method):
    with pytest.raises(fd.LimitError, match="operations, but max_work is 1e"):
        fd.diagonal(LATTICE, "exp", method=method, max_work=1e6)


@pytest.mark.slow
def test_a_hopeless_problem_is_refused_by_default():
    with pytest.raises(fd.LimitError, match="max_memory|max_work"):
        fd.funm(random_graph(300_000, 8), "exp")


@pytest.mark.slow
def test_long_sampling_that_would_give_no_digit_is_refused():
    with pytest.raises(fd.LimitError, match="max_work"):
        fd.plan(fd.diagonal, random_graph(100_000, 8), fd.functions.resolvent(0.01j))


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
