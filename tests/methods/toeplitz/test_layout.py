import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastdiag.core.errors import Unsuitable
from fastdiag.matrix.runs import RunPattern
from fastdiag.methods.toeplitz.algorithm2 import lay_out
from fastdiag.methods.toeplitz.layout import ReachBuilder
from fastdiag_kernels.paper import toeplitz as kernel
from oracles.algorithm2 import non_repeated
from oracles.toeplitz_cases import cases


def walks(offsets, n):
    return ReachBuilder(RunPattern.constant(n, np.array(sorted(offsets), np.int64)))


@given(cases(sizes=(1, 2, 5, 13, 30, 41), blocks=(1,)), st.integers(0, 4))
def test_runs_and_submatrix_are_those_of_the_literal_algorithm(case, k):
    reach = walks(case.diagonals, case.n).reach(k)
    layout = lay_out(reach, reach.offsets, circulant=False)
    rows, united = non_repeated(list(case.diagonals), case.n, k)
    pattern = layout.pattern
    starts = [part.tolist() for part in np.split(pattern.starts, pattern.pointers[1:-1])]
    assert dict(zip(pattern.offsets.tolist(), starts, strict=True)) == rows
    assert layout.indices.tolist() == united


def test_scattered_entries_need_more_ranges_than_there_are_diagonals():
    reach, rows = walks([-2, 2], 1000).reach(2), np.arange(10, 900, 7)
    layout = lay_out(reach, reach.offsets, circulant=False)
    assert layout.indices.tolist() == non_repeated([-2, 2], 1000, 2)[1]
    lows, highs = np.empty((2, 3), np.int64)
    assert kernel.unite_deltas(*reach, rows, rows, lows, highs) == -1


def test_the_parallel_kernel_agrees_with_the_serial_one():
    reach = walks([-30, -1, 1, 30], 10**6).reach(6)
    pattern = lay_out(reach, reach.offsets, circulant=False).pattern
    starts, counts = np.empty_like(pattern.starts), np.empty_like(reach.offsets)
    kernel.run_starts_parallel(*reach, reach.offsets, pattern.pointers, starts, counts)
    assert np.array_equal(starts, pattern.starts)
    assert np.array_equal(counts, np.diff(pattern.pointers))


def test_a_pattern_that_explodes_is_refused_before_it_is_built():
    offsets = np.unique(np.random.default_rng(0).integers(-(10**12), 10**12, 500))
    with pytest.raises(Unsuitable, match="millions of nonzero diagonals"):
        walks(offsets, 10**15).reach(20)
