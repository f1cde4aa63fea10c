"""Problems that are split into components, into single functions, or into steps in time."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import fastdiag as fd
from fastdiag.functions import exp
from fastdiag.planning import methods
from fastdiag.planning.restatements import components, lists
from oracles.dense import assert_covers, exponential, hermitian_function
from oracles.matrices import grid


@pytest.fixture
def restate(monkeypatch):
    """Call it with the `estimate` of a restatement, which then wins wherever it serves."""

    def first(estimate):
        records = tuple(one for one in methods.METHODS if one.estimate is estimate)
        monkeypatch.setattr(methods, "_FIRST", records)
        monkeypatch.setattr(methods, "_tiers", methods._tiers.__wrapped__)

    return first


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return sp.csr_array(A)[order][:, order]


def scattered_components():
    """Two lattices on different scales, some pairs and some single rows, in a random order."""
    pairs = [[[0.5, k / 8], [k / 8, -0.5]] for k in range(1, 6)]
    lattices = grid(11, 11, disorder=1), grid(12, 10, shift=-1.0) / 4
    return shuffled(sp.block_diag([*lattices, *pairs, sp.diags_array([0.0, 1.0, 2.0])]))


ROWS, COLS = np.random.default_rng(1).integers(254, size=(2, 40))
VECTORS = np.random.default_rng(2).standard_normal((254, 2))
QUESTIONS = {
    "trace": ((), np.trace),
    "diagonal": ((), np.diag),
    "entries": ((ROWS, COLS), lambda F: F[ROWS, COLS]),
    "apply": ((VECTORS,), lambda F: F @ VECTORS),
    "funm": ((), lambda F: F),
}


@pytest.mark.parametrize("t", [1.0, 0.5j])
@pytest.mark.parametrize("quantity", QUESTIONS)
def test_connected_components_are_put_back_in_place(quantity, t, restate, attempts):
    restate(components.connected)
    A, (arguments, read) = scattered_components(), QUESTIONS[quantity]
    result = getattr(fd, quantity)(A, exp(t), *arguments, rtol=1e-9)
    assert attempts[0] == "" and len(attempts) > 3
    assert_covers(result, read(exponential(A, t)))
    assert result.converged


def test_traces_of_components_that_cancel_still_converge(restate):
    restate(components.connected)
    A = grid(11, 11, disorder=1, shift=1.0)
    A = sp.block_diag([A, -1.001 * A])
    result = fd.trace(A, "sin")
    assert_covers(result, np.trace(hermitian_function(A, np.sin)))
    assert result.converged


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["trace", "diagonal"])
def test_huge_entries_between_strong_components_do_not_matter(quantity):
    blocks = [grid(20, 20, disorder=1, shift=k) for k in (0.0, 1.0, -1.0, 0.5, 2.0, -2.0)]
    coupling = 1e6 * sp.random_array((2400, 2400), density=1e-3, rng=0)
    result = getattr(fd, quantity)(sp.block_diag(blocks) + sp.triu(coupling, 400), "exp")
    exact = np.concatenate([np.diag(hermitian_function(one, np.exp)) for one in blocks])
    assert_covers(result, exact.sum() if quantity == "trace" else exact)
    assert result.converged


def test_a_list_may_go_one_function_at_a_time(restate, attempts):
    restate(lists.one_at_a_time)
    A = grid(12, 12, disorder=1, shift=5.0)
    result = fd.diagonal(A, ["exp", "inv", "log"])
    exact = [np.diag(hermitian_function(A, f)) for f in (np.exp, np.reciprocal, np.log)]
    assert attempts[0] == "" and len(attempts) == 4
    assert (np.abs(result.value - exact).max(axis=1) <= result.error).all()


@pytest.mark.slow
def test_times_in_any_order_are_stepped_through():
    rng, times = np.random.default_rng(0), [6.0, 0.0, 2.0, 2.0, 0.25, 9.0]
    hops = sp.random_array((300, 300), density=0.02, rng=rng)
    A, b = 3j * grid(20, 15) + hops - sp.diags_array(hops.sum(axis=0)), rng.random(300)
    result = fd.apply(A, [exp(t) for t in times], b, method="krylov", rtol=1e-8)
    exact = [scipy.linalg.expm(t * A.toarray()) @ b for t in times]
    assert result.converged
    assert (np.abs(result.value - exact).max(axis=1) <= result.error).all()


def test_the_diagonal_of_a_long_nonnegative_cycle_does_not_cancel():
    """No closed walk is shorter than the cycle, so the diagonal is 1 beside entries of 1e16."""
    n = 3000
    A = 40.0 * (sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n))
    result = fd.diagonal(shuffled(A), "exp", rtol=1e-9)
    assert_covers(result, np.ones(n))
    assert result.converged
