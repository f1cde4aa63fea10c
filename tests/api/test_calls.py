"""Shapes of the answers, bad input, and warnings."""

import dataclasses
import pickle
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import fastdiag as fd
from oracles.dense import assert_covers, exponential
from oracles.matrices import grid, grid_eigenvalues, random_graph

A = grid(12, 10, disorder=1)
LARGE = grid(70, 70, disorder=1)


def with_entry(value):
    changed = A.tolil()
    changed[3, 4] = value
    return changed


@pytest.mark.parametrize(
    ("error", "cause", "call"),
    [
        (ValueError, r"square.*\(2, 3\)", lambda: fd.trace(np.ones((2, 3)), "exp")),
        (ValueError, "square", lambda: fd.trace(np.ones(4), "exp")),
        (ValueError, r"A\[3, 4\] is nan", lambda: fd.trace(with_entry(np.nan), "exp")),
        (ValueError, r"A\[3, 4\] is inf", lambda: fd.diagonal(with_entry(np.inf), "exp")),
        (TypeError, "fd.load", lambda: fd.trace("a.mtx", "exp")),
        (TypeError, "dtype", lambda: fd.trace(np.array([["a"]]), "exp")),
        (ValueError, "'expo'.*exp, log", lambda: fd.trace(A, "expo")),
        (TypeError, "f must be", lambda: fd.trace(A, 3)),
        (ValueError, "empty list", lambda: fd.trace(A, [])),
        (TypeError, "one function", lambda: fd.funm(A, ["exp", "cos"])),
        (ValueError, "rtol.*-1", lambda: fd.trace(A, "exp", rtol=-1)),
        (ValueError, "atol.*nan", lambda: fd.trace(A, "exp", atol=np.nan)),
        (TypeError, "degree.*2.5", lambda: fd.trace(A, "exp", degree=2.5)),
        (ValueError, "samples.*'many'", lambda: fd.trace(A, "exp", samples="many")),
        (ValueError, "'fast'.*sweep", lambda: fd.trace(A, "exp", method="fast")),
        (TypeError, "unknown option 'tol'", lambda: fd.trace(A, "exp", tol=1)),
        (TypeError, "executor", lambda: fd.trace(A, "exp", executor=4)),
        (ValueError, "spectrum.*low <= high", lambda: fd.trace(A, "exp", spectrum=(1, 0))),
        (ValueError, "spectrum.*Hermitian", lambda: fd.trace(sp.triu(A), "exp", spectrum=(-9, 9))),
        (ValueError, "spectrum.*wrong", lambda: fd.trace(LARGE, "exp", spectrum=(0, 1))),
        (ValueError, "rows.*120.*out of range", lambda: fd.entries(A, "exp", [120], [0])),
        (ValueError, "cols.*-1.*out of range", lambda: fd.entries(A, "exp", [0], [-1])),
        (ValueError, "same shape", lambda: fd.entries(A, "exp", [0, 1], [0, 1, 2])),
        (TypeError, "rows.*integers", lambda: fd.entries(A, "exp", [0.5], [0])),
        (ValueError, r"b must have shape \(120,\)", lambda: fd.apply(A, "exp", np.ones(7))),
        (ValueError, "b must be finite", lambda: fd.apply(A, "exp", np.full(120, np.nan))),
        (ValueError, "LinearOperator", lambda: fd.funm(aslinearoperator(A), "exp")),
        (TypeError, "first argument of plan", lambda: fd.plan("trace", A, "exp")),
    ],
)
def test_bad_input_is_named(error, cause, call):
    with pytest.raises(error, match=cause):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "sweep", "ball", "full"])
@pytest.mark.parametrize("matrix", [A, grid(200, 200, disorder=1)], ids=["small", "large"])
@pytest.mark.parametrize(
    ("f", "cause"),
    [
        ("log", "not positive definite"),
        ("sqrt", "not positive definite"),
        (lambda x: x * np.nan, "NaN"),
        (fd.functions.exp(400), "overflow"),
    ],
)
def test_a_function_that_fails_on_the_spectrum_is_named(f, cause, matrix, method):
    with pytest.raises(ValueError, match=cause):
        fd.diagonal(matrix, f, method=method)


@pytest.mark.parametrize("method", ["sweep", "ball", "submatrix"])
def test_a_singularity_in_the_enclosure_is_named(method):
    with pytest.raises(ValueError, match="singularity at 0"):
        fd.entries(sp.triu(LARGE, -1), "inv", [0], [0], method=method)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sweep", "ball", "dense", "full", "stochastic-full"])
def test_a_trace_that_overflows_is_an_error(method):
    with pytest.raises(ValueError, match="overflow"):
        fd.trace(grid(30, 30, shift=704), "exp", method=method, rng=0)


def test_empty_questions_have_empty_answers():
    nothing = sp.csr_array((0, 0))
    assert fd.trace(nothing, "log").value == fd.logdet(np.zeros((0, 0))).value == 0
    assert fd.diagonal(nothing, ["exp", "cos"]).value.shape == (2, 0)
    assert fd.funm(nothing, "exp").value.shape == (0, 0)
    assert fd.toeplitz_funm(nothing, "exp").value.toarray().shape == (0, 0)
    assert fd.entries(A, "exp", [], []).value.shape == (0,)
    assert fd.apply(A, "exp", np.zeros((120, 0))).value.shape == (120, 0)
    assert np.array_equal(fd.apply(A, "exp", np.zeros(120)).value, np.zeros(120))
    assert fd.plan(fd.trace, nothing, "exp").work == 0


def test_scalar_indices_give_a_scalar_and_a_far_entry_converges():
    assert float(fd.entries(A, "exp", 3, 4)) == pytest.approx(exponential(A)[3, 4], abs=1e-4)
    far = fd.entries(LARGE, "exp", [0], [4899])
    assert far.converged and abs(far.value[0]) <= far.error


@pytest.mark.slow
def test_a_value_of_zero_stops_at_the_floor_and_asks_for_atol():
    with pytest.warns(fd.ConvergenceWarning, match="atol") as caught:
        result = fd.trace(grid(61, 60), "sin", rng=0)
    assert caught[0].filename == __file__
    assert not result.converged and abs(result.value) <= result.error < 1e-6
    assert fd.trace(grid(61, 60), "sin", atol=1e-6).converged


def test_a_tolerance_below_rounding_is_not_called_met():
    with pytest.warns(fd.ConvergenceWarning, match="rounding.*rtol"):
        result = fd.trace(grid(61, 60), "exp", rtol=1e-17, method="sweep")
    assert not result.converged
    assert_covers(result, np.exp(grid_eigenvalues(61, 60)).sum())


def test_a_loose_enclosure_is_tightened_once_the_scale_is_known():
    chain = grid(400).tolil()
    chain[200, 200:230] = chain[200:230, 200] = 0.35
    result = fd.diagonal(chain, "exp", method="sweep", rtol=1e-9)
    assert_covers(result, np.diag(exponential(chain)))


def test_a_result_is_frozen_and_converts():
    result = fd.trace(A, "exp", method="sweep")
    assert float(result) == complex(result) == np.asarray(result) == result.value
    assert "\n" not in repr(result) and "bound" in repr(result) and "sweep" in str(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0
    with pytest.raises(TypeError):
        result.info["parts"] = 0
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.value, copy.error, copy.info) == (result.value, result.error, result.info)
    assert type(result.error) is float and type(result.converged) is bool


def test_float_never_drops_a_part_of_the_value():
    with pytest.raises(TypeError, match="complex"):
        float(fd.trace(A, fd.functions.exp(1j)))
    with pytest.raises(TypeError, match="shape"):
        float(fd.diagonal(A, "exp"))


def test_a_printed_bound_is_rounded_up():
    assert "error 1.3e-07" in repr(fd.Result(1.0, 1.21e-7, "bound", True, "sweep", 3, {}))


def test_global_state_is_left_alone():
    state, filters, errors = pickle.dumps(np.random.get_state()), warnings.filters[:], np.geterr()  # noqa: NPY002
    fd.trace(random_graph(300, 3), "exp", method="stochastic-full", rtol=0.1)
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002
    assert warnings.filters == filters and np.geterr() == errors


def test_rows_and_columns_broadcast():
    array, rows = np.arange(9.0).reshape(3, 3) / 9, np.array([[2], [0]])
    exact = scipy.linalg.expm(array)
    np.testing.assert_allclose(fd.entries(array, "exp", rows, [0, 1, 2]).value, exact[[2, 0]])
    np.testing.assert_allclose(fd.entries(array, "exp", 1, range(3)).value, exact[1])
