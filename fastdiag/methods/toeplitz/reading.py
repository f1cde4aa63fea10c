"""Which runs each quantity needs, and its value and error once they are known."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastdiag.core.limits import EPS
from fastdiag.matrix.quasi_toeplitz import QuasiToeplitz
from fastdiag.matrix.runs import Runs
from fastdiag.methods.toeplitz.layout import Layout, Reach
from fastdiag.quantities import Kind, Outcome, Problem, magnitudes


def wanted_blocks(problem: Problem, b: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows and the columns of the blocks that hold the listed entries, if any are listed."""
    need = problem.need
    return (need.rows // b, need.cols // b) if need.kind is Kind.ENTRIES else None


def wanted_diagonals(problem: Problem, reach: Reach, b: int) -> np.ndarray:
    if problem.need.on_diagonal:
        return np.zeros(1, np.int64)
    blocks = wanted_blocks(problem, b)
    return reach.offsets if blocks is None else reach.holding(blocks[1] - blocks[0])


class Source(NamedTuple):
    """The value, the error and the scale of each need.

    `error` holds for each entry of the matrices. Its part `truncation`, if that is known, holds
    for the norm of the whole matrix.
    """

    problem: Problem
    matrices: Sequence[Runs]
    error: np.ndarray
    truncation: np.ndarray | None

    def outcome(self, kind: str, degree: int, layout: Layout) -> Outcome:
        value, error, scale = self.problem.need.ask(self)
        size = len(layout.indices) * self.matrices[0].block
        info = {"submatrix_size": size, "runs": len(layout.needed)}
        return Outcome(value, error, kind, degree, info, scale=scale)

    def trace(self) -> tuple:
        terms = np.array([F.trace_terms() for F in self.matrices])
        sizes = np.abs(terms).sum(axis=1)
        error = self.matrices[0].size * self.error + 3 * EPS * sizes
        if not np.isfinite(sizes).all():
            return sizes, error, sizes
        traces = np.array([complex(math.fsum(row.real), math.fsum(row.imag)) for row in terms])
        return traces if np.iscomplexobj(terms) else traces.real, error, np.abs(traces)

    def diagonal(self) -> tuple:
        runs, lengths = self.matrices[0].pattern.diagonal(0)
        distinct = np.array([F.values[runs].diagonal(axis1=1, axis2=2) for F in self.matrices])
        diagonals = np.repeat(distinct, lengths, axis=1).reshape(len(distinct), -1)
        return diagonals, self.error, magnitudes(distinct)

    def entries(self) -> tuple:
        need = self.problem.need
        return np.array([F.entries(need.rows, need.cols) for F in self.matrices]), self.error, None

    def whole(self) -> tuple:
        F = self.matrices[0]
        return [F.tocsr(self.problem.matrix.memory.left)], self.error, magnitudes(F.values[None])

    def runs(self) -> tuple:
        F, cap = self.matrices[0], self.problem.options.max_memory
        return [QuasiToeplitz(F, cap)], self.error, magnitudes(F.values[None])

    def products(self) -> tuple:
        (problem, matrices, error, truncation), first = self, self.matrices[0]
        vectors, starts = problem.need.vectors, first.pattern.pointers[:-1]
        largest, total = problem.need.weight(np.inf), np.abs(vectors).sum(axis=0).max()
        terms = min(len(first.pattern.offsets) * first.block, first.size)
        sizes = np.array([np.abs(F.values).sum(axis=2).max(axis=1) for F in matrices])
        row_sum = np.maximum.reduceat(sizes, starts, axis=1).sum(axis=1)
        # A row's entries come from different columns of the submatrix, so their errors add up.
        if truncation is None:
            error = error * min(2 * terms * largest, total)  # half of it for the diagonals left out
        else:
            error = truncation * problem.weight + (error - truncation) * min(terms * largest, total)
        each = [F.multiply(vectors) for F in matrices]
        product = np.array(each) if len(each) > 1 else each[0][None]
        return product, error + (terms + 2) * EPS * row_sum * largest, magnitudes(product)
