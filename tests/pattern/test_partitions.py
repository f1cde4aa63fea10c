import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import fastdiag as fd
from fastdiag.pattern import colouring
from fastdiag.pattern.algorithm1 import algorithm1
from fastdiag.runtime import threads
from oracles import sets


@st.composite
def graphs(draw):
    n, rng = draw(st.integers(1, 50)), np.random.default_rng(draw(st.integers(0, 1000)))
    edges = rng.random((n, n)) < draw(st.sampled_from([0, 0.5, 1.5, 5])) / n
    return sp.csr_array(edges | edges.T)


@given(st.integers(0, 300), st.sets(st.integers(-320, 320), max_size=90))
def test_algorithm1_is_algorithm_1_up_to_the_cap(n, forbidden):
    expected, array = sets.algorithm_1(forbidden, n), np.array(sorted(forbidden), dtype=int)
    assert algorithm1(array, n).tolist() == expected
    assert algorithm1(array, n, len(set(expected))).tolist() == expected
    assert n == 0 or algorithm1(array, n, max(expected)) is None


def test_algorithm1_is_the_same_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(threads, "_WORTH_A_LAUNCH", 0)
    n, forbidden = 5000, sets.reach([-70, -1, 1, 70], 5000, 9)
    expected = sets.algorithm_1(forbidden, n)
    assert max(expected) > 40
    for count in 1, 2:
        with threads.limit(count):
            assert algorithm1(np.array(sorted(forbidden)), n).tolist() == expected


@pytest.mark.parametrize("name, count", [("G50", 30), ("bfly", 2971)])
def test_known_numbers_of_parts(shared, name, count):
    from scipy.io import mmread

    (path,) = (shared / "matrices").glob(f"{name}.mtx*")
    assert fd.DiagonalPattern.from_matrix(mmread(path)).partition(4).max() + 1 == count


@given(graphs(), st.integers(0, 4))
def test_rows_of_a_part_are_far_apart(graph, k):
    parts = colouring.by_distance(graph.indptr, graph.indices, k)
    assert set(parts) == set(range(parts.max() + 1))
    for i, part in enumerate(parts):
        near = [parts[j] for j in sets.ball(graph, [i], k) - {i}]
        assert part not in near
        assert set(range(part)) <= set(near)  # greedy: no lower part was free
    count = int(parts.max()) + 1
    assert colouring.by_distance(graph.indptr, graph.indices, k, count).max() + 1 == count
    assert colouring.by_distance(graph.indptr, graph.indices, k, count - 1) is None


def test_a_shuffled_path_gets_the_fewest_parts_in_any_chunks(monkeypatch):
    monkeypatch.setattr(colouring, "_EDGES_PER_CHUNK", 50)
    order = np.random.default_rng(0).permutation(500)
    path = sp.csr_array(sp.eye_array(500, k=1) + sp.eye_array(500, k=-1))[order][:, order]
    parts = colouring.by_distance(path.indptr, path.indices, 6)
    along = parts[np.argsort(order)]
    assert parts.max() == 6
    assert all(len(set(along[i : i + 7])) == 7 for i in range(494))


@given(graphs(), st.lists(st.integers(0, 49), max_size=4), st.integers(0, 5))
def test_within_is_the_ball(graph, rows, radius):
    rows = [row % graph.shape[0] for row in rows]
    found = colouring.within(graph.indptr, graph.indices, np.array(rows, dtype=int), radius)
    assert found.tolist() == sorted(sets.ball(graph, rows, radius))
