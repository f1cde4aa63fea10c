import numpy as np
from hypothesis import given

import fastdiag as fd
from fastdiag.matrix.toeplitz import runs_of
from fastdiag.spectrum.symbol import symbol_interval
from oracles.toeplitz_cases import cases


@given(cases(sizes=(2, 5, 8, 30, 60), hermitian=True))
def test_the_interval_holds_the_spectrum(case):
    interval = symbol_interval(runs_of(case.build(fd.Toeplitz)))
    eigenvalues = np.linalg.eigvalsh(case.array)
    assert interval is None or interval[0] <= eigenvalues[0] and eigenvalues[-1] <= interval[1]


def test_a_definite_matrix_that_is_not_diagonally_dominant_gets_a_bound():
    ring = fd.Toeplitz.circulant({-2: 1, -1: -4, 0: 6.5, 1: -4, 2: 1}, 10**9)
    angles = 2 * np.pi * np.arange(4096) / 4096
    expected = 10**9 * np.log(0.5 + (2 - 2 * np.cos(angles)) ** 2).mean()
    result = fd.trace(ring, "log", rtol=1e-10)
    assert result.error_kind == "bound" and abs(result.value - expected) <= result.error
