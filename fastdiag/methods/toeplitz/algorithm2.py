"""f of a Toeplitz matrix T from one small principal submatrix.

This is Algorithm 2 of the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024). A polynomial p(T) of
degree k is nonzero only on the diagonals in U_k (`reach`), the sums of at most k offsets of T's
nonzero diagonals. Its entry (i, j) depends only on the principal submatrix on Delta_ij, the indices
on walks of at most k such steps from i to j.

Where Delta_ij = Delta_(i-1,j-1) + 1 the two submatrices are equal, so the entry repeats its upper
left neighbour. `lay_out` cuts the diagonals into *runs* of such entries, and unites the sets Delta
of the runs' first entries, their *representatives*, into Delta_G. `algorithm2` evaluates f on
T[Delta_G, Delta_G], and gives each run the value of its representative.
"""

from collections.abc import Callable

import numpy as np

from fastdiag.matrix.runs import RunPattern, Runs
from fastdiag.methods.toeplitz.layout import Reach, RunLayout, cut_into_runs, united_deltas
from fastdiag.methods.toeplitz.values import Values


def algorithm2(
    layout: RunLayout, evaluate: Callable[[RunLayout], Values], b: int
) -> tuple[list[Runs], np.ndarray]:
    """For each function, the approximation of f(T) as runs, and the largest error of an entry.

    `evaluate` computes the representatives from the submatrix, and b is the block size of T. Runs
    that the layout does not need are left 0.
    """
    entries, error = evaluate(layout)
    blocks = np.zeros((len(entries), len(layout.pattern.starts), b, b), entries.dtype)
    blocks[:, layout.needed] = entries.reshape(len(entries), -1, b, b)
    return [Runs(layout.pattern, run_blocks) for run_blocks in blocks], error


def lay_out(
    reach: Reach,
    diagonals: np.ndarray,
    circulant: bool,
    blocks: tuple[np.ndarray, np.ndarray] | None = None,
) -> RunLayout:
    """Cut `diagonals`, a subset of U_k, into runs, and find the submatrix of their values.

    If `blocks` gives block rows and columns, only the runs that hold those are needed. A polynomial
    in a circulant is circulant too, so there each diagonal is one run, and the first column holds
    all representatives.
    """
    pattern = (
        RunPattern.constant(reach.n, diagonals) if circulant else cut_into_runs(reach, diagonals)
    )
    wanted = np.full(len(pattern.starts) + 1, blocks is None)  # `locate`'s -1 lands in the last
    if blocks is not None:
        wanted[pattern.locate(*blocks)] = True
    needed = np.flatnonzero(wanted[:-1])
    rows = pattern.starts[needed]
    cols = rows + pattern.run_offsets[needed]
    if circulant:
        rows, cols = (rows - cols) % reach.n, np.zeros_like(cols)
    # A walk of at most k steps that ends in column 0 visits only rows where that column of p(T)
    # may be nonzero. So if all of those are needed, they are Delta_G.
    whole_column = circulant and len(needed) == len(reach.offsets)
    indices = np.unique(rows) if whole_column else united_deltas(reach, rows, cols)
    return RunLayout(
        pattern, needed, indices, indices.searchsorted(rows), indices.searchsorted(cols)
    )
