"""The sweep's ways for large lattices, on small ones: float32 steps, and layers that repeat."""

import numpy as np
import pytest
import scipy.sparse as sp

import fastdiag as fd
from fastdiag.methods.sweep import method as sweep
from fastdiag.methods.sweep import precision
from oracles.closed_forms import path, path_function, path_modes
from oracles.dense import assert_covers, exponential, hermitian_function
from oracles.matrices import banded, grid, grid_eigenvalues

LATTICES = {
    "disordered": grid(31, 17, disorder=1),
    "bipartite": grid(31, 17),
    "random bonds": banded(500, [0, 1, 23], hermitian=True),
    "weak bonds": banded(500, [0, 1], hermitian=True) + 1e-3 * banded(500, [23], hermitian=True),
    "shifted": grid(31, 17, disorder=1, shift=30),
}


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(sweep, "_WORTH_TUNING", 0)
    monkeypatch.setattr(sweep, "_WORTH_COMPILING", 0)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("kind", LATTICES)
def test_the_bound_covers_a_stencil(kind, rtol, as_if_large):
    A, options = LATTICES[kind], {"method": "sweep", "rtol": rtol}
    for f, scalar in (
        ("exp", np.exp),
        ("cos", np.cos),
        (fd.functions.exp(2j), lambda x: np.exp(2j * x)),
    ):
        exact = hermitian_function(A, scalar)
        assert_covers(fd.diagonal(A, f, **options), exact.diagonal())
        assert_covers(fd.trace(A, f, atol=rtol, **options), exact.trace())
    assert_covers(fd.entries(A, f, [3, 200], [4, 199], **options), exact[[3, 200], [4, 199]])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fastdiag.ConvergenceWarning")
@pytest.mark.parametrize("double", range(8))
def test_the_rounding_of_float32_is_real_and_within_its_charge(double, as_if_large, monkeypatch):
    monkeypatch.setattr(precision, "first_within", lambda errors, _: (double, errors[double]))
    A = LATTICES["disordered"]
    result = fd.diagonal(A, "exp", method="sweep", rtol=1e-12)
    exact = exponential(A).diagonal()
    assert_covers(result, exact)
    assert double > 3 or np.abs(result.value - exact).max() > 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("defect", [None, 5, 9_000, 20_011, 39_990])
def test_layers_that_repeat_are_copied_up_to_where_a_defect_reaches(defect):
    A = sp.lil_array(grid(100, 400, shift=0.5))
    parts = [path_function(n, np.exp(path_modes(n))).diagonal() for n in (400, 100)]
    exact = np.exp(0.5) * np.outer(*parts).ravel()
    if defect is not None:
        A[defect, defect] = 1.5
    result = fd.diagonal(A.tocsr(), "exp", method="sweep", rtol=1e-9)
    if defect is not None:
        rows = np.clip(defect + 100 * np.arange(-14, 15), 0, 39_999)
        units = np.zeros((40_000, len(rows)))
        units[rows, np.arange(len(rows))] = 1
        near = sp.linalg.expm_multiply(A.tocsr(), units)[rows, np.arange(len(rows))]
        assert np.abs(result.value[rows] - near).max() <= result.error
    far = np.abs(np.arange(40_000) - (defect or -1e9)) > 1500
    assert np.abs(result.value - exact)[far].max() <= result.error
    trace = fd.trace(A.tocsr(), "exp", method="sweep", rtol=1e-9)
    assert abs(trace.value - result.value.sum()) <= trace.error + 40_000 * result.error


def test_repeats_lower_the_cost_and_keep_the_closed_form():
    clean, dirty = (grid(20, 20, 200, shift=7, disorder=w) for w in (0, 0.01))
    works = [fd.plan(fd.diagonal, A, "exp", method="sweep").work for A in (clean, dirty)]
    assert works[0] < works[1] / 4
    exact = np.log(grid_eigenvalues(20, 20, 200, shift=7)).sum()
    assert_covers(fd.logdet(clean, method="sweep", rtol=1e-5), exact)
    chain = fd.trace(path(50_000), "exp", method="sweep", rtol=1e-12)
    assert_covers(chain, np.exp(path_modes(50_000)).sum())
