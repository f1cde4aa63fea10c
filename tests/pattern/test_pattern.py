import pickle
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import fastdiag as fd
from fastdiag.pattern import layers
from fastdiag.runtime import threads
from oracles import sets

METHODS = ["bitset", "recursive", "fft"]


@st.composite
def patterns(draw):
    n = draw(st.sampled_from([1, 2, 3, 31, 32, 33, 63, 64, 65, 128, 129, 700]))
    return draw(st.lists(st.integers(1 - n, n - 1), max_size=5)), n


@pytest.mark.parametrize("method", METHODS)
@given(patterns(), st.lists(st.integers(0, 7), min_size=1, max_size=4))
def test_powers_equal_the_definition_in_any_order_of_k(method, drawn, degrees):
    pattern = fd.DiagonalPattern(*drawn)
    for k in degrees:
        assert pattern.power(k, method).tolist() == sorted(sets.powers(*drawn, k)[k])


@given(patterns(), st.integers(0, 7))
def test_the_fft_way_needs_no_pyfftw(drawn, k):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "pyfftw", None)
        found = fd.DiagonalPattern(*drawn).power(k, "fft")
    assert found.tolist() == sorted(sets.powers(*drawn, k)[k])


def test_the_fft_way_plans_once_for_all_steps(monkeypatch):
    builders = pytest.importorskip("pyfftw.builders")
    plans, plan = [], builders.rfft
    monkeypatch.setattr(builders, "rfft", lambda *a, **k: plans.append(a) or plan(*a, **k))
    assert fd.DiagonalPattern([-1, 0, 1], 1000).power(200, "fft").tolist() == [*range(-200, 201)]
    assert len(plans) == 1


@pytest.mark.parametrize("few_sums", [0, 12, 10**9])
@given(patterns(), st.lists(st.integers(0, 7), min_size=1, max_size=4))
def test_reach_equals_the_definition_on_bitsets_and_on_arrays(few_sums, drawn, degrees):
    pattern = fd.DiagonalPattern(*drawn)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layers, "_FEW_SUMS", few_sums)
        for k in degrees:
            assert pattern.reach(k).tolist() == sorted(sets.reach(*drawn, k))


@given(patterns(), st.data())
def test_delta_equals_the_definition(drawn, data):
    offsets, n = drawn
    pattern = fd.DiagonalPattern(offsets, n)
    for k in data.draw(st.lists(st.integers(0, 6), min_size=1, max_size=3)):
        diagonal = data.draw(st.sampled_from([1, *sorted(sets.reach(offsets, n, k))]))
        for i in {0, n // 2, n - 1 - diagonal, -diagonal}:
            if 0 <= i < n and 0 <= (j := i + diagonal) < n:
                assert pattern.delta(i, j, k).tolist() == sorted(sets.delta(offsets, n, i, j, k))


@given(patterns(), st.integers(0, 5), st.integers(0, 1000))
def test_a_power_of_the_submatrix_has_the_entry_of_the_power(drawn, k, seed):
    offsets, n = drawn
    rng = np.random.default_rng(seed)
    A = sum((np.diag(rng.integers(1, 4, n - abs(r)), r) for r in set(offsets)), np.zeros((n, n)))
    whole = np.linalg.matrix_power(A + np.eye(n), k)
    i = rng.integers(n)
    j = rng.choice(np.flatnonzero(whole[i]))
    delta = fd.DiagonalPattern.from_matrix(A).delta(i, j, k).tolist()
    small = np.linalg.matrix_power(A[np.ix_(delta, delta)] + np.eye(len(delta)), k)
    assert small[delta.index(i), delta.index(j)] == whole[i, j]


@pytest.mark.parametrize("far, n, size", [(388, 3000, 269), (1228, 3000, 279), (1228, 8000, 279)])
def test_the_example_of_section_4(far, n, size):
    offsets = [*range(-154, -145), *range(-3, 4), *range(148, 153), *range(far, far + 5)]
    assert len(fd.DiagonalPattern(offsets, n).delta(1499, 1499, 9)) == size


@given(patterns(), st.integers(0, 3))
def test_partition_is_algorithm_1(drawn, k):
    expected = sets.algorithm_1(sets.reach(*drawn, k), drawn[1])
    assert fd.DiagonalPattern(*drawn).partition(k).tolist() == expected


def test_threads_change_no_set(monkeypatch):
    monkeypatch.setattr(threads, "_WORTH_A_LAUNCH", 0)
    offsets, n, k = [-70_001, -64, 3, 129, 90_000], 200_000, 5
    assert fd.DiagonalPattern(offsets, n).power(k).tolist() == sorted(sets.powers(offsets, n, k)[k])
    diagonals = [0, 3, 1, 19_999]
    deltas = layers.Layers(np.array(offsets), n).deltas(diagonals, k)
    for d, delta in zip(diagonals, deltas, strict=True):
        inside = [t for t in (delta + 10**5).tolist() if 0 <= t < n]
        assert inside == sorted(sets.delta(offsets, n, 10**5, 10**5 + d, k))


@pytest.mark.parametrize("offsets", [[-1000, -1, 1, 1000], [1 - 10**9, -1, 1, 10**9 - 1]])
def test_nothing_has_the_size_of_a_huge_n(offsets):
    def all_sets(n):
        pattern = fd.DiagonalPattern(offsets, n)
        return pattern.power(12), pattern.reach(12), pattern.delta(0, 1, 12)

    all_sets(10**9)  # compiles
    tracemalloc.start()
    found = all_sets(10**9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6
    assert set(found[0]) == sets.powers(offsets, 10**9, 12)[12]
    assert set(found[1]) == sets.reach(offsets, 10**9, 12)
    assert set(found[2]) == sets.delta(offsets, 10**9, 0, 1, 12)


def test_a_huge_k_stops_once_the_reach_is_full():
    pattern = fd.DiagonalPattern([-2, 2], 9)
    assert pattern.reach(10**18).tolist() == [*range(-8, 9, 2)]
    assert pattern.delta(0, 2, 10**18).tolist() == [0, 2, 4, 6, 8]


def test_changing_a_result_changes_no_later_one():
    pattern = fd.DiagonalPattern([-1, 1], 50)
    for ask in lambda: pattern.power(2), lambda: pattern.reach(2), lambda: pattern.delta(5, 5, 2):
        before = ask().tolist()
        ask()[:] = 7
        assert ask().tolist() == before
    assert not pattern.offsets.flags.writeable
    assert pickle.loads(pickle.dumps(pattern)).reach(3).tolist() == [*range(-3, 4)]


def test_stored_zeros_and_empty_matrices_have_no_diagonals():
    A = sp.csr_array(([1.0, 0.0], ([0, 2], [1, 0])), shape=(3, 3))
    assert fd.DiagonalPattern.from_matrix(A).offsets.tolist() == [1]
    empty = fd.DiagonalPattern.from_matrix(np.zeros((0, 0)))
    assert len(empty.offsets) == len(empty.power(2)) == len(empty.partition(2)) == 0


@pytest.mark.parametrize(
    "call, error, words",
    [
        (lambda p: fd.DiagonalPattern([5], 5), ValueError, "offsets holds 5.*-4 to 4"),
        (lambda p: fd.DiagonalPattern([0.5], 5), TypeError, "offsets must be a list of integers"),
        (lambda p: fd.DiagonalPattern(np.eye(2), 5), TypeError, "from_matrix"),
        (lambda p: fd.DiagonalPattern([0], -1), ValueError, "n must be at least 0"),
        (lambda p: p.from_matrix(aslinearoperator(np.eye(2))), TypeError, "LinearOperator"),
        (lambda p: p.power(-1), ValueError, "k must be at least 0"),
        (lambda p: p.reach(1.5), TypeError, "k must be an integer"),
        (lambda p: p.power(2, "fast"), ValueError, "'fast'.*bitset, recursive, fft"),
        (lambda p: p.delta(0, 5, 1), ValueError, "j = 5 is out of range"),
        (lambda p: fd.DiagonalPattern([10**14], 10**15).power(3, "fft"), ValueError, "recursive"),
        (lambda p: fd.DiagonalPattern([1], 10**15).partition(1), ValueError, "partition"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call(fd.DiagonalPattern([1], 5))
