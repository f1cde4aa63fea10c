"""The kernels of the symbolic analysis, the orderings and the scaling, against naive twins."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, shortest_path

from fastdiag.core.csr import frozen
from fastdiag_kernels.frontal import dissection, layout, minimum_degree, scaling, symbolic
from oracles import orderings
from oracles.matrices import grid


def pattern(matrix):
    """A symmetric pattern with the index arrays that the facade passes."""
    csr = sp.csr_array(abs(matrix) + abs(matrix.T)).astype(bool)
    arrays = csr.data, csr.indices.astype(np.int32), csr.indptr.astype(np.int32)
    return frozen(sp.csr_array(arrays, csr.shape))


def random_pattern(n, degree, seed=0):
    return pattern(sp.csr_array(np.random.default_rng(seed).random((n, n)) < degree / (2 * n)) * 1)


GRAPHS = {
    "one vertex": pattern(sp.eye_array(1)),
    "forest": random_pattern(41, 1),
    "random": random_pattern(67, 5),
    "grid": pattern(grid(7, 9)),
    "clique": pattern(sp.csr_array(np.ones((13, 13)))),
}
each_graph = pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)


def analyse(graph, order, starts, head=None, max_work=np.inf):
    """The fronts and the row lengths of L, by a pass that counts and a pass that stores."""
    n, count = len(order), len(starts) - 1
    head = np.arange(count, dtype=np.int32) if head is None else head
    none, far = np.zeros(0, np.int32), np.zeros(0, np.int64)
    parent, place = np.full(count, -1, np.int32), np.argsort(order).astype(np.int32)
    starts, terms = starts.astype(np.int32), np.empty(n, np.int32)

    def run(ends, rows, relative):
        fronts = layout.Fronts(
            order, place, starts, ends, rows, relative, parent, none, none, none, far
        )
        below = np.zeros(count, np.int64)
        done = symbolic.traverse_row_subtrees(
            graph.indptr, graph.indices, fronts, head, below, terms, max_work
        )
        return fronts if done else None, below

    counted, below = run(far, none, none)
    if counted is None:
        return None
    return run(np.append(0, below.cumsum()), *np.empty((2, below.sum()), np.int32))[0], terms


def shuffled_groups(n, widest):
    rng = np.random.default_rng(n)
    starts = np.append(0, rng.integers(1, widest + 1, n).cumsum())
    return rng.permutation(n).astype(np.int32), np.append(starts[starts < n], n)


def all_rows(fronts, s):
    below = fronts.rows[fronts.ends[s] : fronts.ends[s + 1]]
    return [*range(fronts.starts[s], fronts.starts[s + 1]), *below.tolist()]


@each_graph
@pytest.mark.parametrize("widest", [1, 5])
def test_the_tree_and_the_fill_are_those_of_graph_elimination(graph, widest):
    order, starts = shuffled_groups(graph.shape[0], widest)
    fronts, terms = analyse(graph, order, starts)
    lengths = np.zeros(len(order), int)
    for s, rows in enumerate(orderings.front_rows(graph, order, starts)):
        mine = slice(fronts.ends[s], fronts.ends[s + 1])
        assert fronts.rows[mine].tolist() == rows
        assert fronts.parent[s] == (np.searchsorted(starts, rows[0], "right") - 1 if rows else -1)
        if rows:
            assert [all_rows(fronts, fronts.parent[s])[k] for k in fronts.relative[mine]] == rows
        lengths[all_rows(fronts, s)] += starts[s + 1] - starts[s]
    assert np.array_equal(terms, lengths)


def test_a_chain_of_fronts_has_the_rows_of_its_whole_supernode():
    graph, order = GRAPHS["forest"], shuffled_groups(41, 1)[0]
    starts, head = np.array([0, 9, 12, 16, 19, 41]), np.array([0, 1, 1, 1, 4], np.int32)
    fronts, _ = analyse(graph, order, starts, head)
    later = orderings.front_rows(graph, order, np.array([0, 9, 19, 41]))[1]
    for s in 1, 2, 3:
        assert all_rows(fronts, s) == [*range(starts[s], 19), *later]
    assert fronts.parent[1:3].tolist() == [2, 3]


def test_the_analysis_gives_up_just_beyond_its_work_limit():
    graph, (order, starts) = GRAPHS["random"], shuffled_groups(67, 1)
    below = np.array([len(rows) for rows in orderings.front_rows(graph, order, starts)])
    work = float((below * (below + 1) / 2).sum())
    assert analyse(graph, order, starts, max_work=work)
    assert analyse(graph, order, starts, max_work=work - 1) is None


@each_graph
def test_entries_are_located_in_the_front_of_their_earlier_index(graph):
    n = graph.shape[0]
    fronts, _ = analyse(graph, *shuffled_groups(n, 3))
    rows, cols = np.random.default_rng(1).integers(n, size=(2, n // 2 + 1))
    ends, located = np.zeros(len(fronts.parent) + 1, np.int64), np.empty((len(rows), 3), np.int32)
    symbolic.locate(fronts, rows, cols, ends, located)
    assert sorted(located[:, 0]) == list(range(len(rows)))
    for s in range(len(fronts.parent)):
        local = {row: k for k, row in enumerate(all_rows(fronts, s))}
        for p, row, col in located[ends[s] : ends[s + 1]]:
            i, j = fronts.place[rows[p]], fronts.place[cols[p]]
            assert fronts.starts[s] <= min(i, j) < fronts.starts[s + 1]
            assert (row, col) == (local.get(i, -1), local.get(j, -1))


def random_tree(count=53):
    """The parents in a forest, in which children come first."""
    parent = np.arange(count) + np.random.default_rng(2).integers(1, 9, count)
    return np.where(parent < count, parent, -1).astype(np.int32)


def test_links_list_each_front_s_children_from_the_last():
    parent = random_tree()
    child, sibling = np.full_like(parent, -1), np.empty_like(parent)
    symbolic.link_children(parent, child, sibling)
    for s in range(len(parent)):
        children = np.flatnonzero(parent == s).tolist()
        assert [*sibling[children], child[s]] == [-1, *children]


@each_graph
@pytest.mark.parametrize("overhead", [0.0, 300.0, np.inf])
def test_amalgamation_gives_a_postorder_with_the_same_fill(graph, overhead):
    n = graph.shape[0]
    order, starts = shuffled_groups(n, 1)
    fronts, _ = analyse(graph, order, starts)
    first = np.empty(n, np.int64)
    opens = symbolic.amalgamate(
        np.diff(starts), np.diff(fronts.ends), fronts.parent, overhead, first
    )
    assert sorted(first) == list(range(n))
    reordered = order[np.argsort(first)]
    assert orderings.fill(graph, reordered) == orderings.fill(graph, order)
    parent = analyse(graph, reordered, np.append(np.sort(first[opens]), n))[0].parent
    for s in np.flatnonzero(parent >= 0):  # all fronts up to the parent are its descendants
        assert ((s < parent[s : parent[s]]) & (parent[s : parent[s]] <= parent[s])).all()
    if overhead == np.inf:
        assert opens.sum() == connected_components(graph)[0]
    if graph is GRAPHS["clique"]:  # no merge adds a zero
        assert opens.sum() <= 2


def test_a_job_runs_after_all_jobs_that_it_waits_for():
    parent, work = random_tree(), np.random.default_rng(3).uniform(1, 10, 53)
    job, level = symbolic.assign_jobs(parent, work, 20.0, 8.0, 15.0)
    assert level.max() > 1
    for s in np.flatnonzero(parent >= 0):
        assert job[s] == job[parent[s]] or level[job[s]] < level[job[parent[s]]]
    assert (np.bincount(job, work)[level == 0] <= 20).all()
    assert (np.bincount(job)[job[(work >= 8) & (level[job] > 0)]] == 1).all()


def by_minimum_degree(graph, included=None, steps=10**9, capacity=None):
    included = np.ones(graph.shape[0], bool) if included is None else included
    state, rows = minimum_degree.empty_graph(graph.nnz, included), np.flatnonzero(included)
    state = state._replace(lists=state.lists[:capacity])
    minimum_degree.begin(graph.indptr, graph.indices, state)
    work = 0.0
    while state.counters[minimum_degree.ELIMINATED] < len(rows):
        work += minimum_degree.advance(state, len(rows), steps)
    minimum_degree.ranks(state)
    rows = rows[np.argsort(state.rank[rows], kind="stable")]
    return rows, np.unique(np.append(state.rank[rows], len(rows))), work


@each_graph
def test_approximate_degrees_fill_about_as_little_as_exact_ones(graph):
    order, starts, work = by_minimum_degree(graph)
    exact = orderings.fill(graph, orderings.minimum_degree_order(graph))
    assert orderings.fill(graph, order) <= 1.1 * exact
    w, b = np.diff(starts), np.array([len(r) for r in orderings.front_rows(graph, order, starts)])
    assert work == pytest.approx((w * (w * w / 3 + w * b + b * b) / 2).sum())


def test_minimum_degree_leaves_a_tree_without_fill():
    parent = random_tree()
    edges = np.flatnonzero(parent >= 0), parent[parent >= 0]
    graph = pattern(sp.csr_array((np.ones(len(edges[0])), edges), (53, 53)))
    assert orderings.fill(graph, by_minimum_degree(graph)[0]) == len(edges[0])


def test_pauses_and_garbage_collection_do_not_change_the_order():
    graph = GRAPHS["random"]
    order = by_minimum_degree(graph)[0]
    assert np.array_equal(by_minimum_degree(graph, steps=1, capacity=graph.nnz + 67)[0], order)


def test_minimum_degree_ignores_the_vertices_that_are_left_out():
    graph, included = GRAPHS["random"], np.arange(67) % 5 > 0
    rows = np.flatnonzero(included)
    expected = rows[by_minimum_degree(pattern(graph[rows][:, rows]))[0]]
    assert np.array_equal(by_minimum_degree(graph, included)[0], expected)


def test_lattice_coordinates_are_slabs_along_each_normal():
    sides, thickness = np.array([5, 3, 4]), np.array([1, 2, 3])
    normals = np.array([[0, 1, 0], [1, -1, 0], [1, 1, -1]])
    coordinates = np.empty((60, 3), np.int32)
    dissection.lattice(sides, normals, thickness, coordinates)
    points = np.transpose(np.unravel_index(np.arange(60), sides, order="F"))
    assert np.array_equal(coordinates, (points @ normals.T + (normals < 0) @ sides) // thickness)


def by_landmarks(graph):
    n = graph.shape[0]
    distances = np.full((dissection.LANDMARKS + 1, n), -1, np.int32)
    order, ends = np.empty(n, np.int32), np.empty(n, np.int64)
    coordinates = np.empty((n, dissection.AXES), np.int32)
    count = dissection.landmarks(graph.indptr, graph.indices, distances, order, ends, coordinates)
    return count, order, ends, coordinates


@each_graph
def test_no_edge_changes_a_landmark_coordinate_by_more_than_one(graph):
    count, order, ends, coordinates = by_landmarks(graph)
    assert count == connected_components(graph)[0]
    rows, cols = graph[order][:, order].nonzero()
    assert coordinates.min() >= 0
    assert np.abs(coordinates[rows] - coordinates[cols]).max() <= 1
    distances = shortest_path(graph[order][:, order].toarray(), unweighted=True)
    for members in np.split(np.arange(len(order)), ends[: count - 1]):
        assert np.array_equal(coordinates[members, 0], distances[members[-1], members])


def test_landmarks_refuse_a_small_world():
    star = sp.csr_array((np.ones(1200), (np.zeros(1200, int), np.arange(1200))), (1200, 1200))
    assert by_landmarks(pattern(star))[0] == -1


@each_graph
@pytest.mark.parametrize("leaf", [1, 6])
def test_dissection_takes_the_best_level_sets_and_they_separate(graph, leaf):
    n, (count, vertices, ends, coordinates) = graph.shape[0], by_landmarks(graph)
    pieces = np.stack([np.append(0, ends[: count - 1]), ends[:count]], axis=1)
    order, opens = np.arange(n, dtype=np.int32), np.zeros(n + 1, np.int8)
    dissection.dissect(coordinates, int(coordinates.max()) + 1, order, opens, pieces, leaf)
    starts = np.flatnonzero(opens)
    kinds = np.where(opens[starts] == dissection.PART, "part", "separator")
    groups = [group.tolist() for group in np.split(order, starts[1:])]
    expected = [orderings.dissected(coordinates, np.arange(*piece), leaf) for piece in pieces]
    assert list(zip(kinds, groups, strict=True)) == sum(expected, [])
    part = np.full(n, -1)
    for k in np.flatnonzero(kinds == "part"):
        part[vertices[groups[k]]] = k
    i, j = (part[index] for index in graph.nonzero())
    assert ((i == j) | (i < 0) | (j < 0)).all()


@pytest.mark.parametrize(("left_out", "size"), [([], 5), ([15, 17], 3)])
def test_the_matching_across_a_strip_is_as_large_as_its_width(left_out, size):
    def path(n):
        return sp.eye_array(n, k=1)

    graph = pattern(sp.kronsum(path(5), path(8)))  # 8 lines of 5 vertices
    sides = np.zeros(40, np.int8)
    sides[left_out] = -1
    sides[np.array(left_out, int) + 5] = -1
    seeds = np.stack([np.arange(5), np.arange(35, 40)], axis=1).ravel()
    assert dissection.cut_matching(graph.indptr, graph.indices, seeds, sides) == size


@pytest.mark.parametrize("phase", [1.0, 0.6 + 0.8j])
def test_equilibration_is_ruiz_s_iteration(phase):
    rng = np.random.default_rng(4)
    dense = phase * rng.standard_normal((23, 23)) * 10.0 ** rng.integers(-40, 40, (23, 23))
    dense[rng.random((23, 23)) < 0.7] = dense[5] = dense[:, 7] = 0
    csr, left, right = frozen(sp.csr_array(dense)), np.ones(23), np.ones(23)
    scaling.equilibrate(csr.indptr, csr.indices, csr.data, left, right)
    assert np.array_equal([left, right], orderings.ruiz_scales(dense))
    sizes = left[:, None] * np.maximum(abs(dense.real), abs(dense.imag)) * right
    largest = np.append(sizes.max(axis=0), sizes.max(axis=1))
    assert ((largest == 0) | (largest >= 0.5) & (largest < 2)).all()


def test_listed_entries_are_scaled_by_their_row_and_their_column():
    rng = np.random.default_rng(5)
    (rows, cols), (left, right, sizes) = rng.integers(11, size=(2, 7)), rng.random((3, 11))
    values = rng.standard_normal(7)
    expected = values * (left[rows] * right[cols])
    largest = scaling.scale_entries(rows, cols, left, right, sizes, values)
    assert np.array_equal(values, expected)
    assert largest == (sizes[rows] * sizes[cols]).max()
