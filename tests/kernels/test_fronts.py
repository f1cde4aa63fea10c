"""The multifrontal kernels against dense elimination, solves and inverses."""

import numpy as np
import pytest
import scipy.sparse as sp

from fastdiag.core.csr import frozen
from fastdiag.factorization.symbolic import AssemblyTree, Order
from fastdiag.runtime.blas import gemm_address
from fastdiag_kernels.frontal import assembly, elimination, inversion, layout, substitution
from fastdiag_kernels.support.pointers import ADJOINT, TRANSPOSED
from oracles.fronts import factorise, magnitudes, unexchanged

KINDS = [
    ("cholesky", float),
    ("cholesky", complex),
    ("symmetric", complex),
    ("lu", float),
    ("lu", complex),
    ("signed", float),
    ("signed", complex),
]
# Two trees. A supernode is its size and its parent. The widest becomes a chain of three fronts,
# each wider than a block of the triangular solves, and large enough for BLAS.
SUPERNODES = [(1, 2), (6, 2), (3, 5), (2, 4), (37, 5), (131, -1), (5, -1)]
WIDEST = 50


def normal(rng, shape, dtype):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if dtype is complex else real


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-11 * np.abs(expected).max())


def matrix_in_order(rng, kind, dtype, starts):
    """A well-conditioned matrix, where each supernode meets some of the rows of its ancestors."""
    n = starts[-1]
    pattern = np.zeros((n, n), bool)
    for s, (_, ancestor) in enumerate(SUPERNODES):
        rows = slice(starts[s], starts[s + 1])
        pattern[rows, rows] = True
        while ancestor >= 0:
            pattern[rows, starts[ancestor] : starts[ancestor + 1] : 2 + s % 2] = True
            ancestor = SUPERNODES[ancestor][1]
    H = normal(rng, (n, n), dtype) * (pattern | pattern.T) / np.sqrt(n)
    if kind == "symmetric":
        return H + H.T + (6 + 2j) * np.identity(n)
    if kind != "lu":
        signs = rng.choice([-1, 1], n) if kind == "signed" else np.ones(n)
        return H + H.conj().T + np.diag(6 * signs)
    for start, stop in zip(starts[:-1], starts[1:], strict=True):
        for first in range(start, stop, 3):  # cycles of large entries force exchanges
            cycle = np.arange(first, min(first + 3, stop))
            H[cycle, np.roll(cycle, 1)] += 6
    return H + np.identity(n)


class Case:
    """A scaled matrix with shuffled rows, its tree, and the arrays that the kernels fill in."""

    def __init__(self, kind, dtype, keep=True, zero_row=None):
        self.rng = rng = np.random.default_rng(0)
        starts = np.cumsum([0] + [size for size, _ in SUPERNODES])
        self.H, self.n = matrix_in_order(rng, kind, dtype, starts), starts[-1]
        order = rng.permutation(self.n).astype(np.int32)
        shuffled = np.ix_(np.argsort(order), np.argsort(order))
        self.tree = AssemblyTree(
            frozen(sp.csr_array(self.H[shuffled] != 0)), Order(order, starts), np.inf, WIDEST
        )
        if zero_row is not None:
            self.H[zero_row] = self.H[:, zero_row] = 0
        left, right = 2.0 ** rng.integers(-3, 4, (2, self.n))
        A = self.H[shuffled] / np.outer(left, right)
        self.matrices = tuple(
            assembly.ScaledCSR(csr.indptr, csr.indices, csr.data, *scales)
            for csr, scales in [
                (frozen(sp.csr_array(A.T)), (right, left)),
                (frozen(sp.csr_array(A)), (left, right)),
            ]
        )
        self.fronts, self.blas = self.tree.fronts, gemm_address(self.H.dtype)
        self.sides = 2 if kind in ("lu", "signed") else 1
        self.factors = layout.Factors(
            np.zeros((self.sides, self.fronts.offsets[-1] if keep else 0), dtype),
            np.zeros(self.n if self.sides == 2 else 0, np.int32),
            ADJOINT if kind == "cholesky" else TRANSPOSED,
            kind == "signed",
        )
        sums = np.empty((2, self.sides, self.n))
        self.summary = elimination.FactorSummary(np.empty(self.n, dtype), *sums)
        self.addresses = np.zeros(len(self.tree.parent), np.int64)

    def rows_of(self, s):
        fronts = self.fronts
        eliminated = np.arange(fronts.starts[s], fronts.starts[s + 1])
        return np.append(eliminated, fronts.rows[fronts.ends[s] : fronts.ends[s + 1]])

    def tasks(self, upward, in_steps):
        """One task for the whole tree, or each step of each front alone, on strips of 12."""
        every = np.arange(len(self.tree.parent))
        if not in_steps:
            yield every, layout.ALL_STEPS, 0, 0
            return
        for s in every if upward else every[::-1]:
            front, w, m = np.array([s]), self.tree.widths[s], len(self.rows_of(s))
            below = [(low, min(low + 12, m)) for low in range(w, m, 12)]
            whole = [(low, min(low + 12, m)) for low in range(0, m, 12)]
            steps = [(layout.GATHER, below), (layout.PANEL, below), (layout.PIVOT_BLOCK, [(0, 0)])]
            if upward:
                steps = [(layout.GATHER, whole), (layout.PIVOT_BLOCK, [(0, 0)])]
                steps += [(layout.PANEL, below), (layout.FINISH, [(0, 0)])]
                steps += [(layout.SCHUR_UPDATE, below)]
            yield front, layout.ALLOCATE, 0, 0
            for step, strips in steps:
                for strip in reversed(strips):  # their order must not matter
                    yield front, step, *strip

    def run(self, kernel, arguments, tasks):
        for task in tasks:
            status = kernel(self.fronts, self.factors, *arguments, self.blas, self.addresses, *task)
            if status != layout.SUCCESS:
                layout.release_all(self.addresses)
                break
        assert not self.addresses.any()
        return status

    def eliminate(self, in_steps=False):
        arguments = self.matrices, self.summary
        return self.run(elimination.eliminate, arguments, self.tasks(True, in_steps))

    def dense_side(self, side):
        T = np.zeros_like(self.H)
        for s, w in enumerate(self.tree.widths):
            rows = self.rows_of(s)
            panel = self.factors.panels[side, self.fronts.offsets[s] :][: w * len(rows)]
            T[np.ix_(rows, rows[:w])] = panel.reshape(w, -1).T
        return T


@pytest.mark.parametrize("in_steps", [False, True])
@pytest.mark.parametrize(("kind", "dtype"), KINDS)
def test_the_factors_and_their_sums_are_those_of_dense_elimination(kind, dtype, in_steps):
    case = Case(kind, dtype)
    assert case.eliminate(in_steps) == layout.SUCCESS
    starts, sides = case.fronts.starts, case.sides
    L, U, swaps = factorise(case.H, kind, starts)
    assert_close(case.dense_side(0), L)
    if sides == 2:
        assert_close(case.dense_side(1), U.T)
        assert np.array_equal(case.factors.swaps, swaps)
    moved = unexchanged(L, swaps, starts)
    assert np.array_equal(moved, L) == (kind != "lu")
    assert_close(moved @ U, case.H)
    product = magnitudes(moved) @ magnitudes(U)
    assert_close(case.summary.pivots, U.diagonal())
    assert_close(case.summary.columns, [magnitudes(L).sum(0), magnitudes(U).sum(1)][:sides])
    assert_close(case.summary.products, [product.sum(1), product.sum(0)][:sides])


@pytest.mark.parametrize(("kind", "dtype"), KINDS)
def test_the_summary_does_not_need_the_factors_kept(kind, dtype):
    kept, dropped = Case(kind, dtype), Case(kind, dtype, keep=False)
    assert kept.eliminate() == dropped.eliminate() == layout.SUCCESS
    assert all(map(np.array_equal, kept.summary, dropped.summary))


@pytest.mark.parametrize("in_steps", [False, True])
@pytest.mark.parametrize(("kind", "dtype"), KINDS)
def test_a_breakdown_names_its_pivot(kind, dtype, in_steps):
    assert Case(kind, dtype, zero_row=18).eliminate(in_steps) == 18


@pytest.mark.parametrize("in_steps", [False, True])
@pytest.mark.parametrize(("kind", "dtype"), KINDS)
def test_selected_inversion_gives_the_inverse_on_the_whole_pattern(kind, dtype, in_steps):
    case = Case(kind, dtype)
    case.eliminate()
    order, parent, Z = case.fronts.order, case.tree.parent, np.linalg.inv(case.H)
    lower = case.dense_side(0) != 0
    rows, cols = np.nonzero(lower | lower.T)
    values, diagonal = np.empty(len(rows), dtype), np.empty(case.n, dtype)
    located = case.tree.locate(order[rows], order[cols])
    selected = inversion.SelectedEntries(*located, values, diagonal, np.empty(len(parent)))
    children = np.bincount(parent[parent >= 0], minlength=len(parent))
    status = case.run(inversion.invert, (selected, children), case.tasks(False, in_steps))
    assert status == layout.SUCCESS
    assert_close(values, Z[rows, cols])
    assert_close(diagonal[order], Z.diagonal())
    sizes = np.maximum(magnitudes(Z), magnitudes(Z.T))
    for s, w in enumerate(case.tree.widths):
        assert_close(selected.largest[s], sizes[np.ix_(case.rows_of(s), case.rows_of(s)[:w])].max())


@pytest.mark.parametrize("count", [1, 4, 12, 32])
@pytest.mark.parametrize(("kind", "dtype"), KINDS)
def test_substitution_solves_with_each_side_and_its_transpose(kind, dtype, count):
    case = Case(kind, dtype)
    case.eliminate()
    fronts, factors = case.fronts, case.factors
    L, U, swaps = factorise(case.H, kind, fronts.starts)
    B = normal(case.rng, (case.n, count), dtype)
    scratch = np.zeros(count * fronts.span.max() + 4 * layout.SLACK, dtype)
    for side, T in enumerate([unexchanged(L, swaps, fronts.starts), U.T][: case.sides]):
        for forward in True, False:
            X = np.append(B, np.zeros(layout.SLACK))
            if count == 1:
                substitution.substitute_one(fronts, factors, X, scratch, side, forward)
            else:
                arguments = case.blas, X, scratch, count, side, forward
                substitution.substitute(fronts, factors, *arguments)
            assert_close(X[: B.size].reshape(B.shape), np.linalg.solve(T if forward else T.T, B))
            assert not X[B.size :].any()


def test_permute_scales_by_the_original_row_in_both_directions():
    rng = np.random.default_rng(0)
    vectors, order, scales = rng.random((7, 3)), rng.permutation(7).astype(np.int32), rng.random(7)
    X, back = np.zeros((7, 4)), np.empty((7, 3))
    substitution.permute(vectors, order, scales, X, True)
    assert np.array_equal(X[:, :3], (vectors * scales[:, None])[order]) and not X[:, 3].any()
    substitution.permute(back, order, scales, X, False)
    assert np.array_equal(back, vectors * scales[:, None] * scales[:, None])
