"""Errors that follow the true spectrum, and floors that follow the true growth."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special

import fastdiag as fd
from fastdiag.planning.methods import METHODS
from oracles.closed_forms import path, path_modes
from oracles.dense import assert_covers, hermitian_function, hermitian_trace
from oracles.matrices import KINDS, grid, grid_eigenvalues

LATTICE = grid(20, 20, shift=5.0, disorder=1)
MONOTONE = [
    ("exp", np.exp),
    (fd.functions.exp(-3), lambda x: np.exp(-3 * x)),
    ("log", np.log),
    ("inv", np.reciprocal),
    ("sqrt", np.sqrt),
    ("entropy", lambda x: -x * np.log(x)),
    (fd.functions.power(2.5), lambda x: x**2.5),
    (fd.functions.resolvent(11), lambda x: 1 / (11 - x)),
]


@pytest.fixture
def brackets(compete):
    """On matrices this small, the search for a bracket would cost more than it saves."""
    compete(*(one for one in METHODS if getattr(one.estimate, "__name__", "") == "with_bracket"))


@pytest.mark.slow
def test_a_large_trace_takes_the_bracket():
    chain = path(300) + sp.diags_array(np.random.default_rng(0).uniform(2.05, 2.15, 300))
    eigenvalues = np.linalg.eigvalsh(chain.toarray())
    result = fd.trace(sp.kronsum(chain, chain), "log", method="sweep")
    true_error = abs(result.value - np.log(np.add.outer(eigenvalues, eigenvalues)).sum())
    assert true_error <= result.error <= 10 * true_error


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sweep", "ball"])
@pytest.mark.parametrize(("f", "scalar"), MONOTONE)
def test_error_of_a_trace_is_near_the_true_one(method, f, scalar, brackets):
    exact = hermitian_trace(LATTICE, scalar)
    results = [fd.trace(LATTICE, f, method=method, rtol=10.0**-k) for k in range(2, 10)]
    for result in results:
        assert_covers(result, exact)
        assert result.error_kind == "bound"
    assert np.median([one.error / abs(one.value - exact) for one in results]) <= 10


@pytest.mark.parametrize("kind", ["hermitian", "ring", "graph", "disconnected", "empty rows"])
def test_bracket_holds_on_any_spectrum(kind, brackets):
    A = KINDS[kind]
    A = A + (abs(A).sum(axis=1).max() + 0.3) * sp.eye_array(A.shape[0])
    result = fd.trace(A, ["log", "invsqrt"], method="ball", rtol=1e-8)
    exact = [hermitian_trace(A, f) for f in (np.log, lambda x: x**-0.5)]
    assert (np.abs(result.value - exact) <= result.error).all()


def test_semidefinite_square_root_has_a_bound():
    result = fd.trace(grid(25, 25, shift=4.0), "sqrt", method="sweep", rtol=1e-5)
    assert_covers(result, np.sqrt(grid_eigenvalues(25, 25, shift=4.0)).sum())
    assert result.error_kind == "bound"


def test_diagonal_takes_the_bracket_where_the_enclosure_is_loose():
    result = fd.diagonal(LATTICE, "inv", method="sweep", spectrum=(1e-3, 10))
    assert_covers(result, hermitian_function(LATTICE, np.reciprocal).diagonal())
    assert result.degree < 60 and result.error_kind == "bound"


def test_sample_that_misses_an_impurity_costs_time_and_not_truth():
    main = np.full(60_000, 3.0)
    main[123] = 25.0  # it binds one state, and moves the others by less than they are apart
    result = fd.trace(path(60_000) + sp.diags_array(main), "exp", method="sweep", rtol=1e-3)
    rest = np.exp(3 + path_modes(60_000)).sum()
    assert abs(result.value - np.exp(3 + np.hypot(22, 2)) - rest) <= result.error + np.exp(5)


@pytest.mark.slow
@pytest.mark.parametrize("quantity", [fd.trace, fd.diagonal, fd.funm])
@pytest.mark.parametrize("f", ["log", "inv", fd.functions.exp(5), lambda x: np.log(x)])
def test_looser_tolerance_never_takes_a_higher_degree(quantity, f):
    A = fd.gallery.lattice((30, 30), disorder=1.0, shift=5.0, rng=0)
    degrees = [quantity(A, f, method="sweep", rtol=10.0**-k).degree for k in (2, 4, 6, 8, 9)]
    assert degrees == sorted(degrees) and degrees[-1] < 50


@pytest.mark.slow
def test_long_walk_has_a_low_floor():
    f = fd.functions.exp(-1000j)
    assert_covers(fd.trace(path(6001), f), np.exp(-1000j * path_modes(6001)).sum(), size=6001e3)
    result = fd.entries(path(6001), f, [3000], [3000], rtol=1e-8, method="sweep")
    assert_covers(result, scipy.special.jv([0], 2000))


def test_no_retry_shares_the_floor_that_failed(attempts):
    with pytest.warns(fd.ConvergenceWarning, match="floor"):
        fd.diagonal(grid(70, 70, disorder=1), "cos", rtol=2e-14)
    assert attempts == ["sweep"]
