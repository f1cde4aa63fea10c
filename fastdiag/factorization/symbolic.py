"""The symbolic analysis of the multifrontal method: the assembly tree, its cost, and its schedule.

A front eliminates a group of consecutive rows, a supernode, in one dense frontal matrix. Its parent
is the front that its contribution block (the Schur complement) is added to. Its panel is its
columns of the factor L. See Liu (1992), "The multifrontal method for sparse matrix solution: theory
and practice". All here follows from the pattern and the ordering.

For threads, the fronts are divided into jobs. A job of level 0 has whole subtrees, and a job of a
higher level needs only jobs of lower levels. A large front is a job of its own, and is cut into
steps on strips of STRIP rows or columns. A wave is a list of tasks that may run at once.
"""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.core import cached_property
from fastdiag.runtime import cost, threads
from fastdiag_kernels.frontal import layout, symbolic
from fastdiag_kernels.frontal.elimination import STRIP

Task = tuple[np.ndarray, int, int, int]  # fronts, a step of `layout`, and the ends of its strip

# All of these are tuned.
_FRONT_OVERHEAD = 300  # scalar steps that each front takes, however small it is
_PARTS = 16  # of the tree, taken in turn by one thread to save memory; more threads take fewer
_SUBTREE_JOBS = 24  # a job of subtrees has at most 1 / 24 of the work, clipped to these limits:
_MIN_JOB, _MAX_JOB = 2e7, 2e9  # operations: worth a thread, and short enough for Ctrl-C
_LARGE_FRONT = 2 * _MIN_JOB  # operations, from which threads share a front


class Order(NamedTuple):
    """An order of elimination, with its supernodes ``rows[starts[k]:starts[k + 1]]``."""

    rows: np.ndarray
    starts: np.ndarray


class TooExpensive(Exception):
    """An analysis gave up, since the factorisation would take more work than was allowed."""


class AssemblyTree:
    """The assembly tree of a symmetric pattern, `graph`, for an order of elimination.

    The constructor only counts, so that orderings are cheap to compare, and `fronts` stores the
    indices on first use. It raises `TooExpensive` once the multiply-adds alone exceed `max_work`.
    A supernode of more than `widest` rows is cut into a chain of fronts, which share their memory.

    Attributes
    ----------
    parent
        The parent of each front, or -1. Children precede their parents.
    widths, below
        How many rows each front eliminates, and how many its contribution block has.
    terms
        The stored length of each row of L, in the order of elimination. It bounds the number of
        terms in the inner products of that row.
    size, work
        The numbers in the panels of L, and the operations of a real Cholesky factorisation.
    """

    def __init__(
        self, graph: sp.csr_array, order: Order, max_work: float = np.inf, widest: int = STRIP
    ) -> None:
        self.graph, self.order = graph, order
        sizes = np.diff(order.starts)
        if cost(blas=(sizes**3.0).sum() / 6) > max_work:  # the pivot blocks alone
            raise TooExpensive
        starts, self._chain_head = _cut_into_chains(order.starts, sizes, widest)
        self.parent = np.full(len(self._chain_head), -1, np.int32)
        # Empty arrays of the final dtypes, so that one compiled kernel both counts and stores.
        no32, no64 = np.zeros(0, np.int32), np.zeros(0, np.int64)
        self._outline = layout.Fronts(
            order.rows, no32, starts, no64, no32, no32, self.parent, no32, no32, no32, no64
        )
        self.terms = np.empty(len(order.rows), np.int32)
        self.widths = np.diff(starts).astype(np.int64)
        self.below = self._find_rows(self._outline, max_work / cost(blas=1))
        w, b = self.widths.astype(float), self.below.astype(float)
        flops = w * (w * w / 3 + w * b + b * b)  # pivot block, panel solve and Schur update
        moves = (b / 3 + 2 * w) * (w + b)  # assembly and copies, with tuned weights
        self._costs = np.asarray(cost(fronts=flops, scalar=_FRONT_OVERHEAD + moves))
        self.size, self.work = int((w * (w + b)).sum()), float(self._costs.sum())

    def _find_rows(self, fronts: layout.Fronts, max_multiply_adds: float) -> np.ndarray:
        """Count the rows of each contribution block, and store them if `fronts` has the arrays.

        It also fills in `parent` and `terms`.
        """
        graph, below = self.graph, np.zeros(len(self.parent), np.int64)
        arrays = graph.indptr, graph.indices, fronts, self._chain_head, below, self.terms
        if not symbolic.traverse_row_subtrees(*arrays, max_multiply_adds):
            raise TooExpensive
        return below

    @cached_property
    def fronts(self) -> layout.Fronts:
        """The tree with all its index arrays, as the numerical kernels take it."""
        n, heights = len(self.terms), self.widths + self.below
        place = np.empty(n, np.int32)
        place[self.order.rows] = np.arange(n, dtype=np.int32)
        ends = np.append(0, np.cumsum(self.below))
        fronts = self._outline._replace(
            place=place,
            ends=ends,
            rows=np.empty(ends[-1], np.int32),
            relative=np.empty(ends[-1], np.int32),
            child=np.full_like(self.parent, -1),
            sibling=np.empty_like(self.parent),
            span=heights[self._chain_head].astype(np.int32),
            offsets=np.append(0, np.cumsum(self.widths * heights + layout.SLACK)),
        )
        self._find_rows(fronts, np.inf)
        symbolic.link_children(fronts.parent, fronts.child, fronts.sibling)
        return fronts

    def merged(self) -> "AssemblyTree":
        """The tree after relaxed amalgamation of small fronts into their parents, in postorder."""
        first, overhead = np.empty_like(self.widths), cost(scalar=_FRONT_OVERHEAD)
        leads = symbolic.amalgamate(self.widths, self.below, self.parent, overhead, first)
        rows = np.empty_like(self.order.rows)
        shifts = np.repeat(first - self._outline.starts[:-1], self.widths)
        rows[np.arange(len(rows)) + shifts] = self.order.rows
        return AssemblyTree(self.graph, Order(rows, np.append(np.sort(first[leads]), len(rows))))

    def locate(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sort the entries (rows, cols) by front: front s has ``positions[ends[s]:ends[s + 1]]``.

        Returns `ends` and `positions`. A position is the entry's index in the list, and its row and
        its column in the front. One of those is -1 if it lies outside the pattern of the factors.
        """
        ends = np.zeros(len(self.parent) + 1, np.int64)
        positions = np.empty((len(rows), 3), np.int32)
        if len(rows):
            indices = (np.require(array, np.int64, ["C", "A", "W"]) for array in (rows, cols))
            symbolic.locate(self.fronts, *indices, ends, positions)
        return ends, positions

    @cached_property
    def live(self) -> float:
        """An estimate of the most numbers in the frontal matrices that exist at once, per side.

        It counts the roots of all subtree jobs, which wait for their parents, the largest set of
        siblings, and twice the largest front. The 12 more rows and columns cover the padding.
        """
        job, level = self._jobs
        sizes = (self.widths + self.below + 12.0)[self._chain_head] ** 2
        waiting = (level[job] == 0) & (self.parent >= 0) & (job[self.parent] != job)
        siblings = np.bincount(self.parent + 1, sizes)[1:].max(initial=0)
        return float(sizes[waiting].sum() + siblings + 2 * sizes.max())

    @cached_property
    def _jobs(self) -> tuple[np.ndarray, np.ndarray]:
        """The job of each front, and the level of each job."""
        share = float(np.clip(self.work / _SUBTREE_JOBS, _MIN_JOB, _MAX_JOB))
        return symbolic.assign_jobs(self.parent, self._costs, share, _LARGE_FRONT, _MAX_JOB)

    @cached_property
    def _jobs_by_cost(self) -> list[tuple[int, np.ndarray]]:
        """The level and the fronts of each job, with the most expensive job first."""
        job, level = self._jobs
        members = np.split(np.argsort(job, kind="stable"), np.cumsum(np.bincount(job))[:-1])
        descending = np.argsort(-np.bincount(job, self._costs), kind="stable")
        return [(level[j], members[j]) for j in descending]

    def _rounds(self, save_memory: bool) -> list[tuple[tuple[int, int], list[np.ndarray]]]:
        """Lists of independent jobs, each with its (part, level), in the order of elimination.

        To save memory where the frontal matrices are large beside L, the fronts are cut into parts
        of equal work. Finishing one part before the next leaves fewer contribution blocks waiting.
        """
        in_parts = save_memory and self.live > max(self.size / 2, 1e6)
        parts = _PARTS // threads.count() if in_parts else 0
        part = (np.cumsum(self._costs) * (0.999 * parts / self.work)).astype(int)
        rounds = collections.defaultdict(list)
        for level, fronts in self._jobs_by_cost:
            rounds[part[fronts[-1 if level else 0]], level].append(fronts)
        return sorted(rounds.items())

    def waves(self, upward: bool, save_memory: bool) -> Iterator[list[Task]]:
        """The waves of the factorisation if `upward`, and else of the selected inversion.

        Each task follows from the pattern alone, so no bit depends on the number of threads.
        """
        for (_, level), jobs in self._rounds(save_memory)[:: 1 if upward else -1]:
            waves: list[list[Task]] = [[] for _ in range(5)]
            heaviest = waves[4 if upward else 2]  # the Schur update, or the inversion's panel
            for fronts in jobs:
                if level == 0:
                    heaviest.append((fronts, layout.ALL_STEPS, 0, 0))
                elif self._costs[fronts[0]] < _LARGE_FRONT:  # it starts before the strips
                    heaviest.insert(0, (fronts, layout.ALL_STEPS, 0, 0))
                else:
                    for wave, tasks in zip(waves, self._steps(fronts, upward), strict=False):
                        wave += tasks
            yield from filter(None, waves)

    def _steps(self, fronts: np.ndarray, upward: bool) -> list[list[Task]]:
        """The tasks of one large front, wave by wave. Within a chain there is nothing to gather."""
        (s,) = fronts.tolist()
        w, m = int(self.widths[s]), int(self.widths[s] + self.below[s])

        def strips(step: int, first: int) -> list[Task]:
            return [(fronts, step, low, min(low + STRIP, m)) for low in range(first, m, STRIP)]

        allocate, pivot = [(fronts, layout.ALLOCATE, 0, 0)], [(fronts, layout.PIVOT_BLOCK, 0, 0)]
        panel = strips(layout.PANEL, w)
        if not upward:
            chained = self.parent[s] >= 0 and self._chain_head[self.parent[s]] <= s
            return [allocate, [] if chained else strips(layout.GATHER, w), panel, pivot]
        assemble = [[], []] if self._chain_head[s] < s else [allocate, strips(layout.GATHER, 0)]
        update = [(fronts, layout.FINISH, 0, 0), *strips(layout.SCHUR_UPDATE, w)]
        return [*assemble, pivot, panel, update]


def _cut_into_chains(
    starts: np.ndarray, sizes: np.ndarray, widest: int
) -> tuple[np.ndarray, np.ndarray]:
    """Cut each supernode evenly into a chain of fronts of at most `widest` rows.

    Returns the starts of the fronts, and for each front the first front of its chain.
    """
    if sizes.max() <= widest:
        return starts.astype(np.int32), np.arange(len(sizes), dtype=np.int32)
    pieces = -(-sizes // widest)
    head = np.repeat(np.cumsum(pieces) - pieces, pieces)
    inside = (np.arange(len(head)) - head) * np.repeat(sizes, pieces) // np.repeat(pieces, pieces)
    firsts = np.append(np.repeat(starts[:-1], pieces) + inside, starts[-1])
    return firsts.astype(np.int32), head.astype(np.int32)
