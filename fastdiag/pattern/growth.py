"""How fast neighbourhoods grow in the graph of a matrix, from a few short searches."""

import numpy as np
import scipy.sparse as sp

from fastdiag.runtime.execution import spread_out
from fastdiag_kernels.graph import neighbourhoods as kernel

_SEEDS = 8
_VISITS = 6000  # entries that one search may visit
_DEPTH = 64


class Growth:
    """The rows and the entries within a distance of a typical row, or of a typical cluster."""

    def __init__(self, graph: sp.csr_array) -> None:
        n = graph.shape[0]
        self.hub = int(np.diff(graph.indptr).max())  # the most neighbours of a row
        self._all = np.array([n, max(graph.nnz, 1)], dtype=float)
        seen, queue = np.zeros(n, bool), np.empty(_VISITS, np.int64)
        self._searches = []
        for seed in spread_out(n, _SEEDS):
            sizes = np.empty((_DEPTH, 2))
            depth = kernel.growth(graph.indptr, graph.indices, seed, seen, queue, sizes)
            self._searches.append(np.log(np.maximum(sizes[:depth], 1)))

    def within(self, radii: np.ndarray, cluster: int = 1) -> np.ndarray:
        """Two rows of means: the rows of A within each radius, and their entries."""
        total = np.zeros((2, len(radii)))
        for logs in self._searches:
            last = len(logs) - 1
            alone = last > 0 and logs[-1, 0] == logs[-2, 0]  # it has found its whole component
            # A cluster is about as large as a ball with as many rows.
            distances = radii + np.interp(np.log(cluster), logs[:, 0], np.arange(len(logs)))
            # Beyond the search a power law goes on; a hub at its start shows none.
            power = (logs[-1] - logs[-2]) / np.log((last + 0.5) / (last - 0.5)) if last else [9, 9]
            beyond = np.log((np.maximum(distances, last) + 0.5) / (last + 0.5))
            copies = max(np.log(cluster) - logs[-1, 0], 0) if alone else 0
            for kind in range(2):
                size = np.interp(distances, np.arange(len(logs)), logs[:, kind]) + copies
                size = np.minimum(size + power[kind] * beyond, np.log(self._all[kind]))
                total[kind] += np.exp(size)
        return total / len(self._searches)
