"""The paper's Algorithm 2: f(T) from one submatrix whose size ignores n."""

from collections.abc import Callable

import numpy as np

from fastdiag.matrix.runs import RunPattern, Runs
from fastdiag.methods.toeplitz.layout import Layout, Reach, cut_into_runs, united_deltas
from fastdiag.methods.toeplitz.values import Values


def algorithm2(
    layout: Layout, evaluate: Callable[[Layout], Values], b: int
) -> tuple[list[Runs], np.ndarray]:
    """Evaluate f on Delta_G, and copy each representative along its run. The errors come last."""
    entries, error = evaluate(layout)
    blocks = np.zeros((len(entries), len(layout.pattern.starts), b, b), entries.dtype)
    blocks[:, layout.needed] = entries.reshape(len(entries), -1, b, b)
    return [Runs(layout.pattern, own) for own in blocks], error


def lay_out(
    reach: Reach,
    diagonals: np.ndarray,
    circulant: bool,
    blocks: tuple[np.ndarray, np.ndarray] | None = None,
) -> Layout:
    """Cut diagonals of U_k into runs of equal entries, and unite their first entries' delta sets.

    Only the runs of `blocks` are needed, if those are given. A polynomial in a circulant is one
    too, so there the first column represents all entries.
    """
    pattern = (
        RunPattern.constant(reach.n, diagonals) if circulant else cut_into_runs(reach, diagonals)
    )
    wanted = np.full(len(pattern.starts) + 1, blocks is None)  # the last place takes the misses
    if blocks is not None:
        wanted[pattern.locate(*blocks)] = True
    needed = np.flatnonzero(wanted[:-1])
    rows = pattern.starts[needed]
    cols = rows + pattern.run_offsets[needed]
    if circulant:
        rows, cols = (rows - cols) % reach.n, np.zeros_like(cols)
    whole_column = circulant and len(needed) == len(reach.offsets)  # no walk leaves its rows
    indices = np.unique(rows) if whole_column else united_deltas(reach, rows, cols)
    return Layout(pattern, needed, indices, indices.searchsorted(rows), indices.searchsorted(cols))
