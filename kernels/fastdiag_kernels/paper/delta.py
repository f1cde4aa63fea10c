"""Delta sets, by part 5 of the paper's proposition.

That is delta_0d = the union over l of (d - S_l) & U_k-l. The sets U grow, so for each element only
the first l that reaches it matters. With depth(x) the least l such that x is in S_l, the union is
one intersection: t is in delta if depth(t) + depth(d - t) <= k.
"""

import numpy as np
from numba import prange

from fastdiag_kernels.support.compiler import parallel, serial


@serial
def _intersect(
    reach: np.ndarray, depths: np.ndarray, k: int, diagonal: int, inside: np.ndarray
) -> None:
    """Merge U_k with its mirror image, in at most two steps an element."""
    mirror = len(reach) - 1
    for at in range(len(reach)):
        rest = diagonal - reach[at]
        while mirror > 0 and reach[mirror] > rest:
            mirror -= 1
        inside[at] = reach[mirror] == rest and depths[at] + depths[mirror] <= k


@serial
def mark(
    reach: np.ndarray, depths: np.ndarray, k: int, diagonals: np.ndarray, inside: np.ndarray
) -> None:
    """Set ``inside[d, t]`` if ``reach[t]`` is in the delta set of entry ``(0, diagonals[d])``."""
    for d in range(len(diagonals)):
        _intersect(reach, depths, k, diagonals[d], inside[d])


@parallel
def mark_parallel(
    reach: np.ndarray, depths: np.ndarray, k: int, diagonals: np.ndarray, inside: np.ndarray
) -> None:
    for d in prange(len(diagonals)):
        _intersect(reach, depths, k, diagonals[d], inside[d])
