"""Bad scaling is not taken for a singular, an overflowing or a hard problem."""

import numpy as np
import pytest
import scipy.sparse as sp

import fastdiag as fd
from oracles.closed_forms import decay_chain, path, path_function, path_modes
from oracles.dense import assert_covers, exponential
from oracles.matrices import grid


@pytest.mark.parametrize("big", [1e6, 1e9, 1e100])
@pytest.mark.parametrize("turn", [np.array, np.transpose])
def test_triangle_with_a_huge_corner(big, turn):
    exact = turn([[np.e, big * np.sinh(1)], [0, 1 / np.e]])
    for f in "exp", lambda x: np.exp(x):
        assert_covers(fd.funm(turn([[1, big], [0, -1]]), f), exact)
    assert_covers(fd.funm(turn([[1, big], [0, 1]]), "inv"), turn([[1, -big], [0, 1]]))
    assert_covers(fd.funm(turn([[1, big], [0, 1]]), "log"), turn([[0, big], [0, 0]]))


@pytest.mark.parametrize("seed", range(4))
def test_decay_chain_in_any_order(seed):
    rng = np.random.default_rng(seed)
    A, amounts = decay_chain(rng.permutation(np.geomspace(0.1, 1e12, 7)))
    order = rng.permutation(7)
    assert_covers(fd.apply(A[np.ix_(order, order)], "exp", 1.0 * (order == 0)), amounts[order])


def test_diagonal_of_a_long_decay_chain():
    rates = np.geomspace(0.1, 1e12, 10**5)
    assert_covers(
        fd.diagonal(sp.diags_array([rates[:-1], -rates], offsets=[-1, 0]), "exp"), np.exp(-rates)
    )


@pytest.mark.parametrize("quantity", [fd.trace, fd.funm])
@pytest.mark.parametrize("f", ["sqrt", "entropy"])
def test_triangle_does_not_hide_a_missing_derivative(quantity, f):
    with pytest.warns(fd.ConvergenceWarning):
        quantity(np.eye(2, k=1), f)


@pytest.mark.parametrize(
    ("f", "scalar"),
    [("inv", np.reciprocal), ("log", np.log), ("invsqrt", lambda x: x**-0.5)]
    + [(fd.functions.exp(-1), lambda x: np.exp(-x))],
)
@pytest.mark.parametrize("phase", [1, 1j])
def test_penalty_rows(f, scalar, phase):
    A, exact = path(62, 2.0).toarray(), np.zeros((62, 62))
    A[0, 0] = A[-1, -1] = 1e15
    exact[1:-1, 1:-1] = path_function(60, scalar(2 + path_modes(60)))
    exact[0, 0] = exact[-1, -1] = scalar(1e15)
    turn = np.outer(phase ** np.arange(62), phase ** -np.arange(62.0)).round()
    coupling = 1e3  # the oracle leaves out what the penalty lets through, which is below 1e-12
    assert_covers(fd.trace(A * turn, f), exact.trace(), size=coupling)
    assert_covers(fd.diagonal(A * turn, f, rtol=1e-5), exact.diagonal(), size=coupling)
    assert_covers(fd.apply(A * turn, f, turn[:, 0], rtol=1e-4), (exact * turn) @ turn[:, 0], 1e3)


@pytest.mark.parametrize("method", ["auto", "sweep", "ball", "dense"])
def test_similar_to_a_mild_matrix(method):
    A, scales = grid(12, 11, disorder=1), 2.0 ** np.random.default_rng(0).integers(-15, 15, 132)
    scaled, exact = sp.diags_array(scales) @ A @ sp.diags_array(1 / scales), exponential(A)
    assert_covers(fd.diagonal(scaled, "exp", method=method), exact.diagonal())
    exact = scales[:, None] * exact / scales
    assert_covers(fd.funm(scaled, "exp", method=method, rtol=1e-3), exact)
    assert_covers(fd.entries(scaled, "exp", [5], [6], method=method, rtol=1e-3), exact[[5], [6]])


@pytest.mark.filterwarnings("ignore::fastdiag.ConvergenceWarning")
def test_penalty_row_is_no_invariant_subspace():
    A, b = np.array([[1e19, 1.0], [1.0, 2.0]]), np.array([1.0, 0.0])
    assert_covers(fd.apply(A, "inv", b), np.array([1e-19, -5e-20]))


@pytest.mark.slow
@pytest.mark.parametrize("quantity", [fd.trace, fd.diagonal, fd.funm])
@pytest.mark.parametrize("A", [1e200 * path(40), 1e300 * sp.triu(path(40, 1.0)), 800 * path(40)])
def test_overflow_is_named_and_numpy_stays_quiet(quantity, A):
    with pytest.raises(ValueError, match="overflows"):
        quantity(A, "exp")
