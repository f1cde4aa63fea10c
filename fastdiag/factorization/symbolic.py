"""The analysis of a pattern for one order: the fronts, what they cost, and who works on which."""

import collections
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.core.lazy import cached_property
from fastdiag.runtime import threads
from fastdiag.runtime.costs import cost
from fastdiag_kernels.frontal import layout, symbolic
from fastdiag_kernels.frontal.elimination import STRIP

Task = tuple[np.ndarray, int, int, int]  # fronts, a step, and its rows or columns

_FRONT = 300  # scalar steps that each front takes, however small it is
_PARTS = 16  # for one thread, where fronts are large beside L; more threads need more at once
_SHARES = 24  # of the work, into which the subtrees are cut
_LEAST_JOB, _LONGEST_JOB = 2e7, 2e9  # operations: worth a thread, and short enough for Ctrl-C


class Order(NamedTuple):
    """The rows as they are eliminated, in groups ``rows[starts[k]:starts[k + 1]]``."""

    rows: np.ndarray
    starts: np.ndarray


class TooExpensive(Exception):
    """An analysis gave up, since the work is beyond what it was allowed."""


class AssemblyTree:
    """The fronts of a symmetric pattern. They are counted at once, and stored when first used.

    Attributes
    ----------
    widths, below
        How many rows each front eliminates, and how many more it has.
    terms
        The length of each row of L, in the order of elimination.
    size, work
        The numbers in L, and the operations of a real Cholesky factorisation.
    """

    def __init__(
        self, graph: sp.csr_array, order: Order, most_work: float = np.inf, widest: int = STRIP
    ) -> None:
        self.graph, self.order = graph, order
        sizes = np.diff(order.starts)
        if cost(blas=(sizes**3.0).sum() / 6) > most_work:
            raise TooExpensive
        starts, self._head = _chains(order.starts, sizes, widest)
        count, none, far = len(self._head), np.zeros(0, np.int32), np.zeros(0, np.int64)
        self.parent = np.full(count, -1, np.int32)
        self._outline = layout.Fronts(
            order.rows, none, starts, far, none, none, self.parent, none, none, none, far
        )
        self.terms = np.empty(len(order.rows), np.int32)
        self.widths = np.diff(starts).astype(np.int64)
        self.below = self._climb(self._outline, most_work / cost(blas=1))
        w, b = self.widths.astype(float), self.below.astype(float)
        products, steps = w * (w * w / 3 + w * b + b * b), (b / 3 + 2 * w) * (w + b)
        self._costs = np.asarray(cost(fronts=products, scalar=_FRONT + steps))
        self.size, self.work = int((w * (w + b)).sum()), float(self._costs.sum())

    def _climb(self, fronts: layout.Fronts, most: float) -> np.ndarray:
        graph, below = self.graph, np.zeros(len(self._head), np.int64)
        arrays = graph.indptr, graph.indices, fronts, self._head, below, self.terms
        if not symbolic.traverse_row_subtrees(*arrays, most):
            raise TooExpensive
        return below

    @cached_property
    def fronts(self) -> layout.Fronts:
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
            span=heights[self._head].astype(np.int32),
            offsets=np.append(0, np.cumsum(self.widths * heights + layout.SLACK)),
        )
        self._climb(fronts, np.inf)
        symbolic.link_children(fronts.parent, fronts.child, fronts.sibling)
        return fronts

    def merged(self) -> "AssemblyTree":
        """With small fronts inside their parents, and each subtree in one piece."""
        first, widths, overhead = np.empty_like(self.widths), self.widths, cost(scalar=_FRONT)
        opens = symbolic.amalgamate(widths, self.below, self.parent, overhead, first)
        rows = np.empty_like(self.order.rows)
        moves = np.repeat(first - self._outline.starts[:-1], widths)
        rows[np.arange(len(rows)) + moves] = self.order.rows
        return AssemblyTree(self.graph, Order(rows, np.append(np.sort(first[opens]), len(rows))))

    def locate(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each front's entries end, and the entries as `symbolic.locate` sorts them."""
        ends, found = np.zeros(len(self.parent) + 1, np.int64), np.empty((len(rows), 3), np.int32)
        if len(rows):
            sides = (np.require(one, np.int64, ["C", "A", "W"]) for one in (rows, cols))
            symbolic.locate(self.fronts, *sides, ends, found)
        return ends, found

    @cached_property
    def live(self) -> float:
        """About the most numbers that one side of the live fronts takes at once."""
        job, level = self._jobs
        squares = (self.widths + self.below + 12.0)[self._head] ** 2
        waiting = (level[job] == 0) & (self.parent >= 0) & (job[self.parent] != job)
        siblings = np.bincount(self.parent + 1, squares)[1:].max(initial=0)
        return float(squares[waiting].sum() + siblings + 2 * squares.max())

    @cached_property
    def _jobs(self) -> tuple[np.ndarray, np.ndarray]:
        share = float(np.clip(self.work / _SHARES, _LEAST_JOB, _LONGEST_JOB))
        return symbolic.assign_jobs(self.parent, self._costs, share, 2 * _LEAST_JOB, _LONGEST_JOB)

    @cached_property
    def _listed(self) -> list[tuple[int, np.ndarray]]:
        """The level and the fronts of each job, with the dearest first."""
        job, level = self._jobs
        listed = np.split(np.argsort(job, kind="stable"), np.cumsum(np.bincount(job))[:-1])
        dearest = np.argsort(-np.bincount(job, self._costs), kind="stable")
        return [(level[one], listed[one]) for one in dearest]

    def _rounds(self, thrifty: bool) -> list[tuple[tuple[int, int], list[np.ndarray]]]:
        """The jobs by part and level. To finish a part first leaves fewer fronts waiting."""
        parts = _PARTS // threads.count() * (thrifty and self.live > max(self.size / 2, 1e6))
        part = (np.cumsum(self._costs) * (0.999 * parts / self.work)).astype(int)
        rounds = collections.defaultdict(list)
        for level, fronts in self._listed:
            rounds[part[fronts[-1 if level else 0]], level].append(fronts)
        return sorted(rounds.items())

    def waves(self, upward: bool, thrifty: bool) -> Iterator[list[Task]]:
        """Tasks that may run at once. Each follows from the pattern alone, and so do the bits."""
        for (_, height), jobs in self._rounds(thrifty)[:: 1 if upward else -1]:
            waves: list[list[Task]] = [[] for _ in range(5)]
            for fronts in jobs:
                if not height or self._costs[fronts[0]] < 2 * _LEAST_JOB:
                    whole = fronts, layout.WHOLE, 0, 0
                    waves[4 if upward else 2].insert(0 if height else len(jobs), whole)
                    continue
                for wave, tasks in zip(waves, self._steps(fronts, upward), strict=False):
                    wave += tasks
            yield from filter(None, waves)

    def _steps(self, fronts: np.ndarray, upward: bool) -> Sequence[list[Task]]:
        (s,) = fronts.tolist()
        w, m = int(self.widths[s]), int(self.widths[s] + self.below[s])

        def strips(step: int, first: int) -> list[Task]:
            return [(fronts, step, low, min(low + STRIP, m)) for low in range(first, m, STRIP)]

        opening, pivot, close = (
            [(fronts, k, 0, 0)] for k in (layout.OPEN, layout.PIVOT, layout.CLOSE)
        )
        if not upward:
            shared = self.parent[s] >= 0 and self._head[self.parent[s]] <= s
            return (
                opening,
                strips(layout.GATHER, m if shared else w),
                strips(layout.SOLVE, w),
                pivot,
            )
        start = ([], []) if self._head[s] < s else (opening, strips(layout.GATHER, 0))
        return *start, pivot, strips(layout.SOLVE, w), close + strips(layout.UPDATE, w)


def _chains(starts: np.ndarray, sizes: np.ndarray, widest: int) -> tuple[np.ndarray, np.ndarray]:
    """The fronts' starts once wide groups are cut evenly, and the first of each one's chain."""
    if sizes.max() <= widest:
        return starts.astype(np.int32), np.arange(len(sizes), dtype=np.int32)
    pieces = -(-sizes // widest)
    head = np.repeat(np.cumsum(pieces) - pieces, pieces)
    inside = (np.arange(len(head)) - head) * np.repeat(sizes, pieces) // np.repeat(pieces, pieces)
    firsts = np.append(np.repeat(starts[:-1], pieces) + inside, starts[-1])
    return firsts.astype(np.int32), head.astype(np.int32)
