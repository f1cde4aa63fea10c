"""The paper's delta sets, each from one merge of U_k with its own reflection.

In the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024), S_l holds the offsets j - i on which A^l
may be nonzero, and U_k is the union of S_0 to S_k. For p of degree k, entry (i, j) of p(A) depends
only on the principal submatrix of A on those rows of A that lie in the *delta set*
delta_ij = i + delta_0d, where d = j - i.

By part 5 of the paper's proposition on these sets, delta_0d is the union over l of the
intersections of d - S_l with U_(k-l). The sets U are nested, so for each element only the least l
that gives it matters. With depth(x) the least l such that x is in S_l, the union becomes one test:

    x is in delta_0d  if and only if  depth(x) + depth(d - x) <= k.
"""

import numpy as np
from numba import prange

from fastdiag_kernels.support.compiler import parallel, serial


@serial
def _intersect(
    reach: np.ndarray, depths: np.ndarray, k: int, diagonal: int, inside: np.ndarray
) -> None:
    """Set ``inside[t]`` to whether ``reach[t]`` is in the delta set of entry (0, diagonal).

    As x rises through U_k, diagonal - x falls, so one backward cursor finds them all.
    """
    mirror = len(reach) - 1
    for at in range(len(reach)):
        complement = diagonal - reach[at]
        while mirror > 0 and reach[mirror] > complement:
            mirror -= 1
        inside[at] = reach[mirror] == complement and depths[at] + depths[mirror] <= k


@serial
def mark(
    reach: np.ndarray, depths: np.ndarray, k: int, diagonals: np.ndarray, inside: np.ndarray
) -> None:
    """Set ``inside[d, t]`` to whether ``reach[t]`` is in the delta set of entry (0, diagonals[d]).

    `reach` is U_k, sorted, and `depths` has the depth of each element. Costs at most two steps for
    each element of `inside`.
    """
    for d in range(len(diagonals)):
        _intersect(reach, depths, k, diagonals[d], inside[d])


@parallel
def mark_parallel(
    reach: np.ndarray, depths: np.ndarray, k: int, diagonals: np.ndarray, inside: np.ndarray
) -> None:
    """`mark`, with the diagonals shared among threads."""
    for d in prange(len(diagonals)):
        _intersect(reach, depths, k, diagonals[d], inside[d])
