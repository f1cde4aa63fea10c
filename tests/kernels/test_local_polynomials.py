"""The kernels of the sweep, of the ball and of their searches, each against a dense twin."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from fastdiag.candidates.weights import Weights
from fastdiag.matrix.bands import Layout
from fastdiag.matrix.stored import stored_matrix
from fastdiag.methods.sweep import supports
from fastdiag.methods.sweep.schedule import compile_schedule
from fastdiag.runtime.lanes import MAX_LANES, aligned_zeros, tile
from fastdiag_kernels.graph import neighbourhoods
from fastdiag_kernels.matrix import bands, repeats
from fastdiag_kernels.polynomial import ball, squares, sweep
from oracles import local_polynomials as oracle
from oracles.matrices import banded, grid, random_graph, shuffled

GAMMAS = (0.0, -2.0, -1.0, -1.0)
CAPACITY = 2.0
MATRICES = {
    "lattice": grid(7, 11, disorder=1),
    "bipartite": 0.9 * grid(7, 11),  # scaled, so that float32 cannot hold it exactly
    "unsymmetric": banded(45, [-44, -3, 0, 1]),
    "complex": banded(37, [0, 1, 5], hermitian=True, complex_values=True),
    "tiny": banded(3, [-1, 0, 2]),
}
GRAPHS = {
    "lattice": shuffled(grid(9, 13, disorder=1)),
    "isolated rows": random_graph(53, 2),
    "complex": MATRICES["complex"],
}


def arrays(A):
    """The read-only int32 CSR arrays that the facade passes."""
    csr = stored_matrix(A).csr
    return csr.indptr, csr.indices, csr.data


def shifted(A, center):
    return (A.toarray() - center * np.identity(A.shape[0])) / CAPACITY


def uniform(*shape, dtype=float):
    parts = np.random.default_rng(1).uniform(-1, 1, (2, *shape))
    return parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]


@pytest.mark.parametrize("first, width", [(0, 1), (-9, 30), (20, 131)])
@pytest.mark.parametrize("kind", MATRICES)
def test_fill_stores_a_cyclic_window(kind, first, width):
    A = MATRICES[kind]
    layout = Layout.of(stored_matrix(A), 0.25, CAPACITY)
    window = np.zeros((len(layout.shifts), width), A.dtype)
    bands.fill(*arrays(A), layout.offsets, layout.routes, first, layout.center, 0.5, window)
    assert_array_equal(window, oracle.cyclic_bands(shifted(A, 0.25), layout.shifts, first, width))


@pytest.mark.parametrize("kind", MATRICES)
def test_largest_finds_the_maximum_of_each_diagonal(kind):
    A = MATRICES[kind]
    layout = Layout.of(stored_matrix(A), 0.25, CAPACITY)
    sizes = np.zeros(len(layout.offsets) + 1)
    bands.largest(*arrays(A), layout.offsets, layout.center, 0, A.shape[0], sizes)
    B = CAPACITY * shifted(A, 0.25)
    assert_allclose(sizes[:-1], [abs(B.diagonal(u)).max() for u in layout.offsets], rtol=1e-15)
    assert sizes[-1] == (0 if A.diagonal().all() else 0.25)


@pytest.mark.parametrize("lanes", [1, 4, 16])
def test_mark_constant_ignores_the_main_diagonal(lanes):
    constants = np.array([0.0, 2.0, -1.0])
    window = np.repeat(constants[:, None], 67, axis=1)
    window[0], window[1, 5], window[2, 40] = uniform(67), 0, 3
    marks = np.zeros(67, np.uint8)
    bands.mark_constant(window, constants, lanes, marks)
    assert_array_equal(marks, oracle.constant_columns(window, constants, lanes))


@pytest.mark.parametrize("forward", [False, True])
@pytest.mark.parametrize("defect", [None, (300, 300), (800, 801), (900, 950), (560, 560)])
def test_copied_rows_counts_whole_blocks_up_to_a_defect(defect, forward):
    A, period, row = sp.lil_array(grid(5, 231, shift=1)), 10, 555
    if defect:
        A[defect] = 7
    A, count = sp.csr_array(A), 0
    for i in range(row, A.shape[0]) if forward else range(row - 1, period - 1, -1):
        if not oracle.is_shifted_copy(A, i, period):
            break
        count += 1
    assert repeats.copied_rows(arrays(A), period, row, forward) == count - count % repeats.BLOCK


class Sweep:
    """The arguments of the sweep's kernels for all rows of A, and the exact F_s(B)."""

    def __init__(self, A, table, stencil=False, double_steps=None):
        matrix, self.n = stored_matrix(A), A.shape[0]
        layout, self.terms = (
            Layout.of(matrix, 0, CAPACITY),
            oracle.recurrence(shifted(A, 0), GAMMAS),
        )
        steps = supports.build(matrix.pattern, layout.has_main, GAMMAS)
        masks = [np.ones(len(step.offsets), bool) for step in steps]
        weights = Weights(table, np.zeros(2), False, "")
        double_steps = len(steps) if double_steps is None else double_steps
        schedule = compile_schedule(
            layout, steps, masks, masks, weights, False, stencil, double_steps
        )
        self.schedule, self.lanes = schedule, tile(A.dtype)
        width, size = sum(schedule.halo) + self.n + MAX_LANES, len(self.lanes)
        window = oracle.cyclic_bands(shifted(A, 0), layout.shifts, -schedule.halo[0], width)
        constants = window[:, schedule.halo[0] + self.n // 2].copy()
        marks = np.array(oracle.constant_columns(window, constants, size), np.uint8)
        unrolled = (0,) * (len(window) - 1 if stencil else 1)
        self.window = sweep.Window(window, constants, marks, unrolled)
        tiles = np.arange(0, self.n, size)
        self.head = schedule.program, self.window, tiles, schedule.table
        self.out = np.zeros((2, len(tiles), len(schedule.offsets), size), A.dtype)
        self.tail = aligned_zeros(schedule.cells * size, A.dtype), self.lanes, self.out

    def by_row(self):
        """The output as [r, row, offset]."""
        return self.out.transpose(0, 1, 3, 2).reshape(2, -1, self.out.shape[2])[:, : self.n]


# Its off-diagonal bands are constant in long runs of columns, which take another branch.
CONSTANT_BANDS = banded(150, [1, 4], hermitian=True, constant=True) + banded(150, [0])
SWEPT = {**MATRICES, "constant bands": CONSTANT_BANDS}


@pytest.mark.parametrize("kind", SWEPT)
def test_the_sweep_weighs_inner_products(kind):
    table = uniform(4, 2, 2)
    run = Sweep(SWEPT[kind], table)
    sweep.inner_products(*run.head, *run.tail)
    sums = run.by_row()[:, :, 0]
    expected = oracle.weighted_inner_products(run.terms, table)
    assert_allclose(sums.real + sums.imag, expected, atol=1e-12)


@pytest.mark.parametrize("double_steps", [0, 2, 4])
@pytest.mark.parametrize("kind", ["lattice", "bipartite", "constant bands"])
def test_a_stencil_is_as_accurate_as_its_precisions(kind, double_steps):
    table = uniform(4, 2, 2)
    run = Sweep(SWEPT[kind], table, True, double_steps)
    schedule, window = run.schedule, run.window
    narrow = window._replace(
        bands=window.bands.astype(np.float32), constants=window.constants.astype(np.float32)
    )
    work = aligned_zeros(schedule.cells * len(run.lanes), narrow.bands.dtype)
    single = schedule.double_segments, schedule.handover, narrow, work, run.lanes[::2]
    sweep.in_two_precisions(*run.head, *run.tail, sweep.SinglePrecision(*single))
    error = abs(run.by_row()[:, :, 0] - oracle.weighted_inner_products(run.terms, table)).max()
    assert error < 1e-12 if double_steps == 4 else 1e-10 < error < 1e-4


@pytest.mark.parametrize("kind", SWEPT)
def test_the_sweep_combines_the_steps(kind):
    table = uniform(5, 2, dtype=SWEPT[kind].dtype)
    run = Sweep(SWEPT[kind], table)
    sweep.combinations(*run.head, run.schedule.picks, run.schedule.pick_ends, *run.tail)
    rows, dense = np.arange(run.n)[:, None], np.zeros((2, run.n, run.n), table.dtype)
    dense[:, rows, (rows + run.schedule.offsets) % run.n] = run.by_row()
    assert_allclose(dense, np.tensordot(table.T, run.terms, 1), atol=1e-12)


def tiled_diagonals(n, offsets, lanes):
    """Random values[tile, w, lane] with some zeros, and the matrix that they stand for."""
    values = uniform(-(-n // lanes), len(offsets), lanes)
    values[values > 0.6] = 0
    dense = np.zeros((n, n))
    for i in range(n):
        dense[i, (i + offsets) % n] = values[i // lanes, :, i % lanes]
    return values, dense


@pytest.mark.parametrize("n", [10, 11, 37])
def test_pick_and_write_rows_read_cyclic_diagonals(n):
    offsets = np.array([-4, -1, 0, 2, 5])
    values, dense = tiled_diagonals(n, offsets, 8)
    rows, cols = np.divmod(np.arange(n * n), n)
    picked = np.empty((1, n * n))
    sweep.pick(values[None], np.arange(0, n, 8), offsets, n, rows, cols, picked)
    assert_array_equal(picked.reshape(n, n), dense)

    lengths, indices, data = np.empty(n, np.int64), np.empty(5 * n, np.int32), np.empty(5 * n)
    used = sweep.write_rows(values, offsets, 0, n, 0, lengths, indices, data)
    expected = sp.csr_array(dense)
    assert_array_equal(lengths, np.diff(expected.indptr))
    assert_array_equal(indices[:used], expected.indices)
    assert_array_equal(data[:used], expected.data)


def graph_and_ball(A, max_rows=None):
    n = A.shape[0]
    rows, graph = max_rows or 2 * n + 2, neighbourhoods.Graph(*arrays(A), A.dtype.type(0.25), 0.5)
    return graph, neighbourhoods.Ball(
        numbers=np.zeros(n, np.int32),
        rows=np.empty(rows, np.int64),
        main=np.empty(rows, A.dtype),
        ends=np.empty(rows, np.int64),
        columns=np.empty(A.nnz, np.int32),
        entries=np.empty(A.nnz, A.dtype),
        shells=np.empty(len(GAMMAS) + 2, np.int64),
    )


def ball_arguments(A, table, max_rows=None):
    """The kernels' leading arguments for all rows in a random order, and F_s(B)."""
    n, lanes = A.shape[0], (0,) * (128 // A.dtype.itemsize)
    graph, workspace = graph_and_ball(A, max_rows)
    order = np.random.default_rng(2).permutation(n)
    work = aligned_zeros(2 * (n + 1) * len(lanes), A.dtype)
    arguments = graph, order, np.array(GAMMAS), table, workspace, work, lanes
    return arguments, order, len(lanes), oracle.recurrence(shifted(A, 0.25), GAMMAS)


@pytest.mark.parametrize("radius", [0, 2, 4])
@pytest.mark.parametrize("kind", GRAPHS)
def test_collect_gathers_the_submatrix_by_distance(kind, radius):
    A, cluster = GRAPHS[kind], np.array([30, 3])
    graph, result = graph_and_ball(A)
    final_radius, count = neighbourhoods.collect(graph, cluster, cluster[:0], 4, radius, result)
    rows, distances = result.rows[1:count], oracle.distances(A, cluster)
    assert final_radius == radius
    assert_array_equal(np.sort(rows), np.flatnonzero(distances <= (4 + radius) / 2))
    assert (np.diff(distances[rows]) >= 0).all()
    used = result.ends[count - 1]
    csr = result.entries[:used], result.columns[:used] - 1, result.ends[:count]
    submatrix = sp.csr_array(csr, shape=(count - 1,) * 2).toarray() + np.diag(result.main[1:count])
    assert_array_equal(submatrix, shifted(A, 0.25)[np.ix_(rows, rows)])


@pytest.mark.parametrize("odd_degree", [False, True])
@pytest.mark.parametrize("kind", GRAPHS)
def test_the_ball_weighs_inner_products(kind, odd_degree):
    A, table = GRAPHS[kind], uniform(4, 2, 2)
    if odd_degree:
        table[-1, :, 0] = 0
    arguments, order, size, terms = ball_arguments(A, table)
    out = np.zeros((2, -(-len(order) // size), size), A.dtype)
    assert ball.inner_products(*arguments, out) == out.shape[1]
    sums = (out.real + out.imag).reshape(2, -1)[:, : len(order)]
    assert_allclose(sums, oracle.weighted_inner_products(terms, table)[:, order], atol=1e-12)


def test_a_ball_that_does_not_fit_stops_the_kernel_and_leaves_no_numbers():
    arguments, *_ = ball_arguments(GRAPHS["lattice"], uniform(4, 2, 2), max_rows=30)
    assert ball.inner_products(*arguments, np.zeros((2, 8, 16))) == 0
    assert not arguments[4].numbers.any()


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("kind", GRAPHS)
def test_the_ball_combines_the_steps(kind, whole):
    A = GRAPHS[kind]
    table, n = uniform(5, 2, dtype=A.dtype), A.shape[0]
    arguments, order, size, terms = ball_arguments(A, table)
    count, expected = -(-n // size), np.tensordot(table.T, terms, 1)
    targets = np.random.default_rng(3).integers(0, n, count * (n + 1))
    ends, out = 3 * np.arange(count + 1), np.zeros((2, len(targets), size), A.dtype)
    assert ball.combinations(*arguments, whole, targets, ends, out) == count
    for c in range(count):
        cluster, part = order[c * size : (c + 1) * size], slice(ends[c], ends[c + 1])
        block = expected[:, targets[part]][:, :, cluster]
        assert_allclose(out[:, part, : len(cluster)], block, atol=1e-12)
        if whole:
            assert set(targets[part]) == set(np.flatnonzero(oracle.distances(A, cluster) <= 4))


@pytest.mark.parametrize("kind", GRAPHS)
def test_low_powers_gives_three_diagonals(kind):
    A = GRAPHS[kind]
    out = np.zeros((3, A.shape[0]))
    squares.low_powers(arrays(A), 2, A.shape[0], out)
    expected = [np.linalg.matrix_power(A.toarray(), k).diagonal().real for k in (2, 3, 4)]
    assert_allclose(out[:, 2:], np.array(expected)[:, 2:], atol=1e-12)
    assert not out[:, :2].any()


@pytest.mark.parametrize("kind", GRAPHS)
def test_clusters_are_a_permutation_that_starts_with_a_ball(kind):
    A = GRAPHS[kind]
    order = np.empty(A.shape[0], np.int64)
    neighbourhoods.clusters(*arrays(A)[:2], 8, order)
    assert_array_equal(np.sort(order), np.arange(A.shape[0]))
    distances = oracle.distances(A, order[:1])
    assert_array_equal(distances[order[:8]], np.sort(distances)[:8])


@pytest.mark.parametrize("visits", [40, 1000])
@pytest.mark.parametrize("kind", GRAPHS)
def test_growth_counts_rows_and_entries_by_distance(kind, visits):
    A = GRAPHS[kind]
    seen, queue, sizes = np.zeros(A.shape[0], bool), np.empty(visits, np.int64), np.empty((6, 2))
    depth = neighbourhoods.growth(*arrays(A)[:2], 7, seen, queue, sizes)
    balls = oracle.distances(A, [7]) <= np.arange(6)[:, None]
    expected = np.column_stack([balls.sum(axis=1), balls @ np.diff(A.indptr)])
    assert depth == min(np.count_nonzero(expected[:, 1] < visits) + 1, 6)
    assert_array_equal(sizes[:depth], expected[:depth])
    assert not seen.any()


def test_renumber_permutes_symmetrically():
    A = stored_matrix(MATRICES["unsymmetric"]).csr
    order = np.random.default_rng(4).permutation(45)
    numbers, indptr = np.argsort(order).astype(np.int32), np.zeros(46, np.int32)
    indptr[1:] = np.cumsum(np.diff(A.indptr)[order])
    new = indptr, np.empty_like(A.indices), np.empty_like(A.data)
    for rows in (0, 17), (17, 45):
        neighbourhoods.renumber(arrays(A), order, numbers, new, *rows)
    assert_array_equal(sp.csr_array(new[::-1]).toarray(), A.toarray()[np.ix_(order, order)])
