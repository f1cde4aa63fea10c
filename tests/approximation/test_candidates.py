import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from fastdiag import gallery
from fastdiag.approximation.candidates import candidate_degrees, enclosing_circle
from fastdiag.matrix.intake import as_matrix
from fastdiag.scalar.named import as_function


def candidates(A, f, accuracy=1e-8, **options):
    degrees = candidate_degrees(as_matrix(A), as_function(f), accuracy, **options)
    assert degrees and degrees[0] >= 1 and degrees == sorted(set(degrees))
    assert all(type(degree) is int for degree in degrees)
    return degrees


@pytest.mark.parametrize("accuracy", [1e-3, 1e-9])
def test_the_candidates_for_exp_are_those_of_its_taylor_series(accuracy):
    def degree(radius):
        terms = [math.e * radius**m / math.factorial(m) for m in range(60)]
        return next(k for k in range(1, 60) if sum(terms[k + 1 :]) < accuracy / 2)

    expected = sorted({degree(4 * percent / 100) for percent in range(5, 101)})
    assert candidates(gallery.lattice((9, 9), shift=1.0), "exp", accuracy) == expected


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("hermitian", [False, True])
def test_the_circles_hold_the_numerical_range(hermitian, dtype):
    A = gallery.multidiagonal(90, [-9, 0, 1, 4], hermitian=hermitian, dtype=dtype, rng=0).toarray()
    radii = []
    for eigenvalues in False, True:
        center, radius = enclosing_circle(as_matrix(A), eigenvalues=eigenvalues)
        for turn in np.exp(1j * np.linspace(0, 2 * np.pi, 24)):
            turned = turn * (A - center * np.eye(90))
            assert np.linalg.eigvalsh(turned + turned.conj().T)[-1] / 2 <= radius
        radii.append(radius)
    assert radii[1] < radii[0]
    assert candidates(A, "exp", eigenvalues=True)[-1] < candidates(A, "exp")[-1]


@pytest.mark.parametrize("f", ["invsqrt", "log", lambda x: 1 / (x - 0.5), np.cbrt, np.abs])
@pytest.mark.parametrize("shift", [4.0, 0.0])
def test_the_list_goes_on_where_the_circle_meets_a_singularity(f, shift):
    degrees = candidates(gallery.lattice((9, 9), shift=shift), f)
    assert degrees[-1] > 1000


def test_an_operator_has_candidates():
    A = gallery.lattice((9, 9))
    assert candidates(aslinearoperator(A), "exp") == candidates(A, "exp", eigenvalues=True)
    assert candidates(aslinearoperator(sp.triu(A)), "exp")[-1] > 1000


@pytest.mark.parametrize("eigenvalues", [False, True])
@pytest.mark.parametrize("scale", [0.0, 3.0])
def test_a_multiple_of_the_identity_needs_degree_1(scale, eigenvalues):
    assert candidates(scale * np.eye(4), "exp", eigenvalues=eigenvalues) == [1]


def test_an_accuracy_of_0_stops_at_rounding_and_overflow_is_passed_over():
    assert candidates(gallery.lattice(9), "exp", 0.0)[-1] < 30
    assert candidates(gallery.lattice(9, hopping=500.0), "exp")[-1] > 1000
