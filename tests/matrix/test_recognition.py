import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastdiag as fd
from fastdiag.core.errors import Unsuitable
from fastdiag.matrix import recognition
from fastdiag.matrix.intake import as_matrix
from oracles.algorithm2 import toeplitz_array
from oracles.toeplitz_cases import cases


@given(cases(blocks=(1,)), st.booleans())
def test_a_toeplitz_array_is_recognised(case, explain):
    runs = recognition.toeplitz_runs(as_matrix(case.array), explain)
    np.testing.assert_allclose(runs.toarray(None), case.array, rtol=0, atol=1e-15)


@given(cases(sizes=(3, 5, 13), blocks=(1,)), st.integers(0, 200), st.sampled_from([0.0, 9.0]))
def test_the_first_entry_at_fault_is_named(case, place, value):
    array = case.array
    array.flat[place % array.size] = value
    faults = np.argwhere(array[1:, 1:] != array[:-1, :-1]) + 1
    if len(faults):
        with pytest.raises(ValueError, match=r"A\[{}, {}\] is .*fd\.funm".format(*faults[0])):
            fd.toeplitz_funm(array, "exp")
        with pytest.raises(Unsuitable):
            recognition.toeplitz_runs(as_matrix(array), explain=False)


@pytest.mark.parametrize("diagonal", [np.arange(1.0, 51), np.arange(50) != 7])
def test_ordinary_matrices_are_declined_without_the_kernel(monkeypatch, diagonal):
    monkeypatch.delattr(recognition, "first_break")
    matrix = as_matrix(toeplitz_array({-1: 1, 1: 1}, 50) + np.diag(diagonal))
    with pytest.raises(Unsuitable, match="not Toeplitz"):
        recognition.toeplitz_runs(matrix, explain=False)


def test_the_forced_method_explains_too():
    with pytest.raises(ValueError, match=r"A\[1, 1\] is 2.0, but A\[0, 0\] is 1.0; fd.funm"):
        fd.trace(np.diag([1.0, 2.0]), "exp", method="toeplitz")
