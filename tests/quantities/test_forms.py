import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import fastdiag as fd
from oracles.dense import assert_covers, exponential
from oracles.matrices import KINDS

A = (KINDS["complex"] + KINDS["complex"].conj().T) / 2
N = A.shape[0]
EXP = exponential(A)


def random(m, density):
    rng = np.random.default_rng(m)
    return (rng.standard_normal((m, N)) + 1j * rng.standard_normal((m, N))) * (
        rng.random((m, N)) < density
    )


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array, sp.csc_matrix])
@pytest.mark.parametrize("density", [0, 0.03, 1])
def test_complex_weights_of_any_density(form, density):
    B = random(7, density)
    forms = fd.quadratic_forms(A, "exp", form(B))
    assert_covers(forms, np.diag(B @ EXP @ B.conj().T))
    assert forms.value.dtype == float and forms.value.shape == (7,)
    B = random(N, density)
    assert_covers(fd.trace_product(A, "exp", form(B)), np.trace(B @ EXP))


def test_a_hermitian_pair_gives_a_real_trace():
    result = fd.trace_product(A, "exp", A)
    assert_covers(result, np.trace(A @ EXP))
    assert np.isrealobj(result.value)


def test_an_operator_gives_forms_by_products():
    B = random(3, 0.1)
    result = fd.quadratic_forms(aslinearoperator(A), "exp", B)
    assert_covers(result, np.diag(B @ EXP @ B.conj().T))


def test_no_rows_give_no_forms():
    assert fd.quadratic_forms(A, "exp", np.zeros((0, N))).value.shape == (0,)


@pytest.mark.parametrize("call", [fd.trace_product, fd.quadratic_forms])
def test_bad_weights_are_named(call):
    with pytest.raises(ValueError, match=rf"B must .* \({N}, {N}\), but its shape is \(2, 3\)"):
        call(A, "exp", np.ones((2, 3)))
    with pytest.raises(ValueError, match="B must be finite"):
        call(A, "exp", np.full((N, N), np.nan))
    with pytest.raises(TypeError, match="B must hold"):
        call(A, "exp", np.full((N, N), "a"))
