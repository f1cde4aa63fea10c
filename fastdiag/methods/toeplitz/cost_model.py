"""The predicted work and memory of f(T) for a sparse Toeplitz T, from a sample of diagonals.

The method is Algorithm 2 of the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024). A polynomial of
degree k in T is nonzero only on the diagonals in U_k, the sums of at most k offsets of T's nonzero
diagonals. Each of those falls into a few *runs* of equal entries. One *representative* of each run
is computed from the principal submatrix on an index set Delta_G, by a dense f or by a three-term
recurrence. The *layout* is the runs together with Delta_G, and `reach` is U_k.

Nothing here builds the runs or the submatrix. Each function whose name ends in `costs` returns the
array [work, bytes], with the work in the units of `runtime/costs.py`. The coefficients are tuned.
"""

from typing import NamedTuple

import numpy as np

from fastdiag.matrix.runs import Runs
from fastdiag.methods.toeplitz.layout import Reach
from fastdiag.quantities import Kind, Problem
from fastdiag.runtime import cost, spread_out

_SAMPLED_DIAGONALS = 16  # whose runs are counted, to predict the number on all diagonals


class Extent(NamedTuple):
    """The predicted size and cost of a `RunLayout`. Sizes count scalars, not blocks."""

    size: float  # the rows of the submatrix
    columns: float  # the columns of the submatrix that hold a representative
    entries: float  # the entries in the representatives of the needed runs
    work: float  # the work of building the layout
    memory: float  # the bytes of the layout


def forecast(
    reach: Reach, diagonals: np.ndarray, b: int, circulant: bool, max_needed: float = np.inf
) -> Extent:
    """The extent of `diagonals` at block size b, if at most `max_needed` runs are needed."""
    count, runs = len(reach.offsets), float(len(diagonals))
    # Delta_G is about a copy of U_k around each end of the matrix, cut off at that end.
    # A circulant's U_k lists each diagonal twice, as r and as r - n.
    size = min(count / 2 + 1 if circulant else count, reach.n)
    # A pass over U_k for each diagonal, unless a circulant's Delta_G is just its first column.
    work = 0.0 if circulant and len(diagonals) == count else 2.0 * len(diagonals) * count
    if not circulant:
        sample = reach.run_counts(diagonals[spread_out(len(diagonals), _SAMPLED_DIAGONALS)])
        runs *= sample.mean()
        # Delta_G is a union of one index set for each representative. The more gaps U_k has, the
        # more ranges each set adds.
        scattered = np.count_nonzero(np.diff(reach.offsets) > 1) / count
        work = 2 * work + 5 * min(runs, max_needed) * sample.max() * scattered**2
    needed = min(runs, max_needed)
    columns = 1 if circulant else min(needed, size)
    work += 10 * runs + 75 * needed * b * b
    # Bytes: index arrays for each element of U_k and each run, and a complex block for each run.
    memory = 64 * count + (32 + 16 * b * b) * runs
    return Extent(size * b, columns * b, needed * b * b, cost(scalar=work), memory)


def recurrence_work(
    problem: Problem, nnz: float, columns: float, entries: float, degree: int
) -> float:
    """The work of `degree` steps of the recurrence on `columns` columns, for `entries` results.

    `nnz` counts the entries of the submatrix, plus one a row for the recurrence's third term.
    """
    terms = nnz * columns + 6 * entries * len(problem.functions)
    return degree * problem.matrix.real_terms * cost(toeplitz=terms, scalar=2.5 * nnz)


def recurrence_costs(problem: Problem, T: Runs, extent: Extent, degree: int) -> np.ndarray:
    """The costs of extracting the sparse submatrix and running the recurrence on it."""
    nnz = extent.size * (T.nnz / T.size + 1)
    work = recurrence_work(problem, nnz, extent.columns, extent.entries, degree)
    lookups = extent.size * len(T.pattern.offsets) * T.block
    # Bytes: index arrays for each lookup of an entry, and the recurrence's vectors for each row.
    return np.array([work + cost(scalar=25 * lookups), 64 * lookups + 2048 * extent.size])


def dense_costs(problem: Problem, size: float, products: int) -> np.ndarray:
    """The costs of each f at a dense matrix of `size` rows, with `products` matrix products."""
    # f itself counts as 6 products if the matrix is Hermitian, and otherwise as 60.
    each = cost(
        blas=((6 if problem.matrix.hermitian else 60) + products) * size**3,
        scalar=100 * size**2,
        calls=5 * products,
    )
    count = len(problem.functions)
    work = count * each * problem.matrix.real_terms
    # Bytes: eight complex matrices of workspace, and two for each function.
    return np.array([work, 16 * (8 + 2 * count) * size**2])


def answer_costs(problem: Problem, T: Runs, extent: Extent, diagonals: np.ndarray) -> np.ndarray:
    """The costs of building the layout, and of turning the values of its runs into the answer."""
    count, itemsize = len(problem.functions), 16 if problem.matrix.is_complex else 8
    stored = (float(T.pattern.n) - np.abs(diagonals)).sum() * T.block**2
    # The need is what is wanted of f(T). It may list entries, or hold vectors to multiply by.
    need, listed = problem.need, len(problem.need.rows)
    outputs = count * need.size(stored / T.size)
    streamed = 20 * outputs + (itemsize / 4 * stored / T.size + 40) * need.vectors.size
    # Bytes: the outputs, index arrays for listed entries, and three copies of the vectors; then the
    # layout and the representatives; and for the whole of f(T), the int32 indices of CSR.
    memory = outputs * itemsize + 96 * listed + 3 * need.vectors.nbytes
    memory += extent.memory + (64 + 48 * count) * extent.entries
    if need.kind is Kind.WHOLE:
        memory += 4 * (outputs + T.size)
    return np.array([extent.work + cost(calls=250, streamed=streamed, scalar=50 * listed), memory])
