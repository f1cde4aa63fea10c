"""How fast balls grow in the graph of a matrix, from a few truncated breadth-first searches.

The *ball* of radius r about some rows is the set of rows within r edges of them. Its size is
interpolated as far as the searches went, and extrapolated by a power law beyond. The result enters
only estimates of work and memory, and no bound on an error.
"""

import numpy as np
import scipy.sparse as sp

from fastdiag.runtime import spread_out
from fastdiag_kernels.graph import neighbourhoods as kernel

# All three are tuned.
_SEEDS = 8  # the number of searches
_VISITS = 6000  # entries that one search may visit
_DEPTH = 64  # the most distances that one search records


class Growth:
    """The sizes of typical balls in a graph. `hub` is the most entries of one of its rows."""

    def __init__(self, graph: sp.csr_array) -> None:
        n = graph.shape[0]
        self.hub = int(np.diff(graph.indptr).max())
        self._totals = np.array([n, max(graph.nnz, 1)], dtype=float)
        seen, queue = np.zeros(n, bool), np.empty(_VISITS, np.int64)
        self._searches = []  # for each, the logarithms of the rows and entries within each distance
        for seed in spread_out(n, _SEEDS):
            sizes = np.empty((_DEPTH, 2))
            depth = kernel.growth(graph.indptr, graph.indices, seed, seen, queue, sizes)
            self._searches.append(np.log(np.maximum(sizes[:depth], 1)))

    def within(self, radii: np.ndarray, cluster: int = 1) -> np.ndarray:
        """Estimate the size of the ball of each radius about a cluster of so many nearby rows.

        Row 0 of the result counts the ball's rows, and row 1 their entries. Both are means over the
        searches.
        """
        total = np.zeros((2, len(radii)))
        for logs in self._searches:
            last = len(logs) - 1
            closed = last > 0 and logs[-1, 0] == logs[-2, 0]  # the search found its whole component
            # A cluster counts as a ball with as many rows, whose radius adds to the others.
            distances = radii + np.interp(np.log(cluster), logs[:, 0], np.arange(len(logs)))
            # Beyond the search, extrapolate by c (r + 1/2)^power. A search that starts at a hub
            # stops at once and shows no power, so a high one is assumed.
            power = (logs[-1] - logs[-2]) / np.log((last + 0.5) / (last - 0.5)) if last else [9, 9]
            beyond = np.log((np.maximum(distances, last) + 0.5) / (last + 0.5))
            # A cluster that is larger than the component spans several such components.
            log_components = max(np.log(cluster) - logs[-1, 0], 0) if closed else 0
            for column in range(2):
                log_size = np.interp(distances, np.arange(len(logs)), logs[:, column])
                log_size = log_size + log_components + power[column] * beyond
                total[column] += np.exp(np.minimum(log_size, np.log(self._totals[column])))
        return total / len(self._searches)
