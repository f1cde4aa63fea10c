"""An order of (step, blocks of rows) for a three-term recurrence that keeps a matrix in cache.

A step on a large matrix waits for memory. But step k + 1 on a block needs step k only within `lag`
blocks of it, so several steps can follow each other down the rows, each that far behind the last.
A thread does this on a range that shrinks by the lag at both ends with each step. The triangles
that this leaves between the ranges are filled in afterwards. The blocks form a ring, so that
periodic ends make one more triangle and no long lag.
"""

from collections.abc import Iterator

import numpy as np

from fastdiag.runtime import execution


def rounds(
    blocks: int, steps: range, lag: int, depth: int, parts: int
) -> Iterator[list[np.ndarray]]:
    """Lists of fronts of up to `depth` steps, as the kernels take them. A list may run at once.

    A lag of 0 asks for whole steps, one after the other.
    """
    depth = max(min(depth, blocks // (2 * parts * lag)), 1) if lag else depth
    ranges = execution.ranges(blocks, parts)
    for first in steps[::depth]:
        k = np.arange(first, min(first + depth, steps.stop))
        behind = lag * (k - first)
        yield [
            np.column_stack([k, start + behind, stop - behind, behind]) for start, stop in ranges
        ]
        if behind.any():
            yield [_triangle(k, behind, start or blocks, start) for start, _ in ranges]


def _triangle(k: np.ndarray, widths: np.ndarray, before: int, after: int) -> np.ndarray:
    """Each step takes the blocks up to `before` and those from `after`, all in one go."""
    sides = [k, before - widths, before + 0 * k, 0 * k, k, after + 0 * k, after + widths, 0 * k]
    return np.column_stack(sides).reshape(-1, 4)
