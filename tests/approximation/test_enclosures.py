"""Proven enclosures hold what they claim to, and know where they meet a singularity."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from fastdiag.functions import resolvent
from fastdiag.matrix.stored import stored_matrix
from fastdiag.scalar.named import NAMED
from fastdiag.spectrum import gershgorin
from fastdiag.spectrum.enclosure import Enclosure


@st.composite
def arrays(draw):
    """Sparse and dense, real and complex, shifted, of any size, and some with a heavy row."""
    rng, n = np.random.default_rng(draw(st.integers(0, 999))), draw(st.integers(2, 25))
    A = rng.standard_normal((n, n)) + draw(st.sampled_from([0, 1j])) * rng.standard_normal((n, n))
    A *= rng.random((n, n)) < draw(st.sampled_from([0.05, 0.3, 1]))
    A[0] *= draw(st.sampled_from([1, 30]))
    A = np.abs(A) if draw(st.booleans()) else A
    return (A + draw(st.sampled_from([0, 1e3])) * np.identity(n)) * 10.0 ** draw(
        st.integers(-99, 99)
    )


@pytest.mark.slow
@given(arrays(), st.sampled_from([gershgorin.interval, gershgorin.scaled_interval]))
def test_intervals_hold_the_spectrum(A, bound):
    A = A + A.conj().T
    low, high = bound(stored_matrix(A))
    eigenvalues = np.linalg.eigvalsh(A)
    assert low <= eigenvalues[0] and eigenvalues[-1] <= high and low < high


def test_scaling_tightens_the_interval_of_a_star():
    star = sp.lil_array((401, 401))
    star[0, 1:] = star[1:, [0]] = 1
    assert 20 <= gershgorin.scaled_interval(stored_matrix(star))[1] < 30


@given(arrays())
def test_planar_enclosures_hold_the_numerical_range_or_bound_a_norm(A):
    for enclosure in gershgorin.planar_enclosures(stored_matrix(A)):
        B = (A - enclosure.center * np.identity(len(A))) / enclosure.capacity
        if enclosure.norm != 2:
            assert np.linalg.norm(B, enclosure.norm) <= 1
            continue
        for turn in np.exp(2j * np.pi * np.arange(16) / 16):
            support = np.hypot((1 + enclosure.q) * turn.real, (1 - enclosure.q) * turn.imag)
            assert np.linalg.eigvalsh(turn * B + (turn * B).conj().T)[-1] / 2 <= support
        assert np.linalg.norm(np.abs(B), 2) <= enclosure.spread / enclosure.capacity * (1 + 1e-14)


@pytest.mark.parametrize("q", [-0.6, 0.0, 0.6])
def test_pole_is_found_just_inside_the_boundary_only(q):
    enclosure = Enclosure(1 + 2j, 3.0, q, True, 3.0)
    for point in enclosure.boundary(np.arange(12.0)) - enclosure.center:
        assert enclosure.singularity(resolvent(enclosure.center + 0.999 * point)) is not None
        assert enclosure.singularity(resolvent(enclosure.center + 1.001 * point)) is None


@pytest.mark.parametrize(
    ("enclosure", "singular"),
    [
        (Enclosure.interval(1.0, 2.0, True, 1.0), set()),
        (Enclosure.interval(0.0, 2.0, True, 1.0), {"log", "inv"}),
        (Enclosure.interval(-2.0, -1.0, True, 1.0), {"log", "sqrt"}),
        (Enclosure(1.0, 1.0, 0.0, True, 1.0), {"log", "inv", "sqrt"}),
        (Enclosure(-3 + 0.5j, 1.0, 0.0, True, 1.0), {"log", "sqrt"}),
        (Enclosure(-3 + 2j, 1.0, 0.0, True, 1.0), set()),
    ],
)
def test_cuts_and_branch_points(enclosure, singular):
    names = "log", "inv", "sqrt", "exp"
    assert {name for name in names if enclosure.singularity(NAMED[name]) is not None} == singular
