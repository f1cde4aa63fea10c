"""An order of (step, rows) for a three-term recurrence that keeps a banded matrix in cache.

A step on a large matrix waits for memory. But step k + 1 on row i needs step k only within the
bandwidth of i, so several steps can follow each other down the rows, each that far behind the last.
A thread does this on a range of rows that shrinks by the bandwidth at each inner end and step.
The triangles that this leaves between the ranges are filled in afterwards.
"""

from collections.abc import Iterator

import numpy as np

from fastdiag.runtime import execution

_MOST_UPDATES = 2**24  # of rows in one call, so that Ctrl-C is heard


def rounds(
    n: int, steps: int, bandwidth: int, cached_rows: int, parts: int
) -> Iterator[list[np.ndarray]]:
    """Lists of tiles, whose rows are (step, start, stop). Those of one list may run at once."""
    if parts == 1 and n <= cached_rows:
        depth, lag, height = steps, 0, n
    else:
        lag = max(bandwidth, 1)
        depth = min(cached_rows // lag, n // (2 * parts * lag))
        height = max(cached_rows // 8, 1) if depth > 1 else n
    depth = max(min(depth, _MOST_UPDATES * parts // n), 1)
    ranges = execution.ranges(n, parts)
    for first in range(0, steps, depth):
        k = np.arange(first, min(first + depth, steps))
        behind = lag * (k - first)
        yield [
            _tiles(k, start + behind * (start > 0), stop - behind * (stop < n), behind, height)
            for start, stop in ranges
        ]
        if len(k) > 1 and len(ranges) > 1:
            yield [np.column_stack([k, edge - behind, edge + behind]) for edge, _ in ranges[1:]]


def _tiles(
    k: np.ndarray, starts: np.ndarray, stops: np.ndarray, behind: np.ndarray, height: int
) -> np.ndarray:
    """Tiles of this height, in which each step lies `behind` the first and within its own rows."""
    fronts = np.arange(starts[0], stops[0] + behind[-1], height)[:, None] - behind
    columns = k, np.clip(fronts, starts, stops), np.clip(fronts + height, starts, stops)
    return np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, 3)
