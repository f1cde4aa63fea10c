"""Public matrices against values from dense LAPACK."""

import functools
import json

import numpy as np
import pytest
import scipy.sparse as sp

import fastdiag as fd
from oracles.dense import EPS, assert_covers, exponential

GRAPHS = "G48 G49 G50 airfoil1 airfoil1_dual bfly cca dwt_992 fe_sphere sstmodel minnesota power"
FUNCTIONS = {"exp(-x)": fd.functions.exp(-1), "log": "log", "invsqrt": "invsqrt", "exp": "exp"}


@pytest.fixture(scope="module")
def matrix(shared):
    return functools.cache(lambda name: fd.load(shared / "matrices" / f"{name}.mtx"))


@pytest.fixture(scope="module")
def reference(shared):
    return json.loads((shared / "matrices" / "reference.json").read_text())


@pytest.mark.parametrize(
    ("name", "f", "rtol"),
    [
        ("G50", "exp(-x)", 1e-10),
        ("fv2", "exp(-x)", 1e-10),
        ("fv2", "log", 1e-8),
        ("fv2", "invsqrt", 1e-8),
    ],
)
@pytest.mark.parametrize("method", ["auto", "sweep"])
def test_a_tight_trace(matrix, reference, name, f, rtol, method):
    result = fd.trace(matrix(name), FUNCTIONS[f], rtol=rtol, method=method)
    assert result.converged and result.error_kind == "bound"
    assert_covers(result, reference[name][f], 100 * reference[name][f])


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
@pytest.mark.parametrize("name", [*GRAPHS.split(), "ca-GrQc"])
def test_the_estrada_index(matrix, reference, name, rtol):
    result = fd.trace(matrix(name), "exp", rtol=rtol, rng=0)
    assert result.converged and abs(result.value - reference[name]["exp"]) <= result.error


def test_an_ill_conditioned_log_determinant(matrix, reference):
    result = fd.logdet(matrix("1138_bus"))
    assert result.converged and abs(result.value - reference["1138_bus"]["log"]) <= result.error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "t"), [("pde2961", -0.2), ("young1c", 0.004), ("mhd1280b", -0.02)]
)
def test_complex_and_unsymmetric_matrices(matrix, name, t):
    A = t * matrix(name)
    exact = exponential(A)
    for method in "auto", "sweep":
        assert_covers(fd.diagonal(A, "exp", rtol=1e-8, method=method), np.diag(exact))
        assert_covers(fd.funm(A, "exp", rtol=1e-8, method=method), exact)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["full", "split", "stochastic-full", "stochastic-split"])
@pytest.mark.parametrize("name", ["G50", "fv2"])
def test_the_estimators_gain_with_k_as_in_section_7_1(matrix, reference, name, method):
    def error(A, f, exact, k):
        result = fd.trace(A, f, method=method, degree=k, rng=0)
        assert abs(result.value - exact) <= result.error
        return abs(result.value / exact - 1) + EPS

    A, known = matrix(name), reference[name]
    errors = [error(A, FUNCTIONS["exp(-x)"], known["exp(-x)"], k) for k in range(1, 11)]
    assert errors[9] < min(1e-4, errors[1] / 100)
    if name == "G50":
        A, known = A + 4 * sp.eye_array(3000), {"invsqrt": known["invsqrt(x+4)"]}
    errors = [error(A, "invsqrt", known["invsqrt"], k) for k in (2, 10)]
    assert errors[1] < errors[0]
