"""Which runs of f(T) each quantity needs, and its value and error once they are computed.

T is a sparse Toeplitz matrix with b by b blocks, and p_k is a polynomial of degree k that
approximates f. U_k (`reach`) holds the offsets of the block diagonals on which p_k(T) may be
nonzero. The approximation of f(T) is stored by *runs*, stretches of equal blocks along those
diagonals. The *need* is what is wanted of it: the trace, the diagonal, entries, or products.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastdiag.core import EPS
from fastdiag.matrix.quasi_toeplitz import QuasiToeplitz
from fastdiag.matrix.runs import Runs
from fastdiag.methods.toeplitz.layout import Reach, RunLayout
from fastdiag.quantities import Kind, Outcome, Problem, magnitudes

# For each function: the value, its error, and its scale, or None for the largest magnitude.
_Answer = tuple[np.ndarray | list[object], np.ndarray, np.ndarray | None]


def needed_blocks(problem: Problem, b: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The block rows and columns of the listed entries, or None if the need is not such a list."""
    need = problem.need
    return (need.rows // b, need.cols // b) if need.kind is Kind.ENTRIES else None


def needed_diagonals(problem: Problem, reach: Reach, b: int) -> np.ndarray:
    """The offsets of the block diagonals in U_k that the need reads, sorted."""
    if problem.need.on_diagonal:
        return np.zeros(1, np.int64)
    blocks = needed_blocks(problem, b)
    return reach.offsets if blocks is None else reach.intersection(blocks[1] - blocks[0])


class Source(NamedTuple):
    """The approximations of f(T), with one method for each kind of need, which `Need.ask` calls.

    Attributes
    ----------
    matrices
        The approximation F of each function.
    error
        For each function, e such that |F_ij - f(T)_ij| <= e for every needed entry.
    truncation
        The part of e that bounds the norm of the whole of p_k(T) - f(T), or None if unknown.
    """

    problem: Problem
    matrices: Sequence[Runs]
    error: np.ndarray
    truncation: np.ndarray | None

    def outcome(self, kind: str, degree: int, layout: RunLayout) -> Outcome:
        """The answer to the problem's need. `kind` says if its error is a bound or an estimate."""
        value, error, scale = self.problem.need.ask(self)
        size = len(layout.indices) * self.matrices[0].block
        info = {"submatrix_size": size, "runs": len(layout.needed)}
        return Outcome(value, error, kind, degree, info, scale=scale)

    def trace(self) -> _Answer:
        """The traces. With N rows, the error is at most N e + 3 eps * the sum of |terms|.

        The second part covers the rounding of each term and of their exactly rounded sum.
        """
        terms = np.array([F.trace_terms() for F in self.matrices])
        sizes = np.abs(terms).sum(axis=1)
        error = self.matrices[0].size * self.error + 3 * EPS * sizes
        if not np.isfinite(sizes).all():
            return sizes, error, sizes
        traces = np.array([complex(math.fsum(row.real), math.fsum(row.imag)) for row in terms])
        return traces if np.iscomplexobj(terms) else traces.real, error, np.abs(traces)

    def diagonal(self) -> _Answer:
        runs, lengths = self.matrices[0].pattern.diagonal(0)
        distinct = np.array([F.values[runs].diagonal(axis1=1, axis2=2) for F in self.matrices])
        diagonals = np.repeat(distinct, lengths, axis=1).reshape(len(distinct), -1)
        return diagonals, self.error, magnitudes(distinct)

    def entries(self) -> _Answer:
        need = self.problem.need
        return np.array([F.entries(need.rows, need.cols) for F in self.matrices]), self.error, None

    def whole(self) -> _Answer:
        """F in CSR."""
        F = self.matrices[0]
        return [F.tocsr(self.problem.matrix.memory.left)], self.error, magnitudes(F.values[None])

    def runs(self) -> _Answer:
        """F as a `QuasiToeplitz`, which keeps it as runs."""
        F, cap = self.matrices[0], self.problem.options.max_memory
        return [QuasiToeplitz(F, cap)], self.error, magnitudes(F.values[None])

    def products(self) -> _Answer:
        """The products F x. With at most m entries in a row of F, the error of each component is

            truncation * ||x||  +  (e - truncation) * min(m ||x||_inf, ||x||_1)
                                +  (m + 2) eps ||F||_inf ||x||_inf.

        The first term is the polynomial's, in the norm of the enclosure. The second adds up the
        remaining errors of a row's entries, which come from different columns of the submatrix and
        so obey no common norm bound. The third is the rounding of the product. Without
        `truncation`, the first two become the estimate e * min(2 m ||x||_inf, ||x||_1), in which
        the second m is an allowance for the diagonals that F leaves out.
        """
        problem, matrices, error, truncation = self
        vectors, first = problem.need.vectors, matrices[0]
        # The largest norms of a vector x. `problem.weight` is the same in the norm of the
        # enclosure, the region around the spectrum on which p_k approximates f.
        norm_inf, norm_1 = problem.need.weight(np.inf), np.abs(vectors).sum(axis=0).max()
        m = min(len(first.pattern.offsets) * first.block, first.size)
        # ||F||_inf is at most the sum, over the diagonals, of the largest norm of a block.
        block_norms = np.array([np.abs(F.values).sum(axis=2).max(axis=1) for F in matrices])
        row_sum = np.maximum.reduceat(block_norms, first.pattern.pointers[:-1], axis=1).sum(axis=1)
        if truncation is None:
            error = error * min(2 * m * norm_inf, norm_1)
        else:
            error = truncation * problem.weight + (error - truncation) * min(m * norm_inf, norm_1)
        images = [F.multiply(vectors) for F in matrices]
        product = np.array(images) if len(images) > 1 else images[0][None]
        return product, error + (m + 2) * EPS * row_sum * norm_inf, magnitudes(product)
