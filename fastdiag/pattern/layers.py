"""The diagonals U_k of a polynomial in A, and its delta sets, by breadth-first search on offsets.

The notation is that of the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024). S_l holds the
offsets j - i on which A^l may be nonzero, and U_k is the union of S_0 to S_k. The *delta set* of
entry (i, j) holds the integers on walks of at most k steps from i to j, each step an offset of A.

Layer l is what S_l adds to U_(l-1), and its elements have the *depth* l. The depths give U_l for
every l <= k, and every delta set: x is in that of entry (0, d) if depth(x) + depth(d - x) <= k.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from fastdiag.pattern import sums
from fastdiag.runtime import cost, execution, threads
from fastdiag_kernels.paper import delta as kernel

_FEW_SUMS = 8192  # a step with at most this many sums is not worth compiling a kernel for (tuned)
_MARKS_PER_CALL = 2**24  # bytes of the boolean array that one call of the kernel fills
_MAX_CACHED = 2**22  # elements of delta sets that are cached; beyond it the cache is emptied


class Layers:
    """The elements of U_k, each with its depth: the least l for which S_l holds it.

    Raising k adds layers to those that exist. Arguments are not checked. The delta sets are cached,
    so callers must not change them. Released pickles hold the names of the attributes.
    """

    def __init__(self, offsets: np.ndarray, n: int) -> None:
        self._steps = sums.distinct(np.append(offsets, 0))
        self._limit = max(n - 1, 0)
        origin = np.zeros(1, dtype=np.int64)
        # The highest k so far (infinite once U_k stops growing), its U_k, and the depths.
        # They are replaced as one, so that threads may share them.
        self._known: tuple[float, np.ndarray, np.ndarray] = 0, origin, origin
        self._deltas: dict[tuple[int, int], np.ndarray] = {}
        self._remembered = 0  # the elements in `_deltas`, plus 32 of overhead for each set

    def reach(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """New arrays with U_k, sorted, and the depth of each element."""
        known, members, depths = self._known
        if k > known:
            layers = list(self._new_layers(members, members[depths == known], k - int(known)))
            levels = np.arange(len(layers)) + int(known) + 1
            members = np.concatenate([members, *layers])
            depths = np.append(depths, np.repeat(levels, [len(layer) for layer in layers]))
            order = np.argsort(members, kind="stable")
            members, depths = members[order], depths[order]
            self._known = k if len(layers[-1]) else np.inf, members, depths
        return members[depths <= k], depths[depths <= k]

    def _new_layers(self, members: np.ndarray, layer: np.ndarray, k: int) -> Iterator[np.ndarray]:
        """Yield the `k` layers that follow `layer`, or stop after an empty one.

        `members` is the union of the layers so far. Sets that are small, or sparse in their span,
        are kept as sorted arrays, and the others as a bitset.
        """
        low, high = sums.span(members, self._steps, k, self._limit)
        bitset = None
        for _ in range(k):
            is_small = len(members) * len(self._steps) <= _FEW_SUMS
            if bitset is None and (is_small or sums.is_thin(members, self._steps, low, high)):
                neighbours = sums.by_recursion(layer, self._steps, 1, self._limit)
                nearest = members.take(members.searchsorted(neighbours), mode="clip")
                layer = neighbours[nearest != neighbours]
                members = np.sort(np.concatenate([members, layer]), kind="stable")
            else:
                bitset = bitset or sums.Bitset(members, low, high)
                layer = bitset.grow(self._steps)
            yield layer
            if not len(layer):
                return

    def deltas(self, diagonals: Iterable[int], k: int) -> list[np.ndarray]:
        """For each diagonal d, the sorted delta set of entry (0, d) at the degree k.

        The set of entry (i, i + d) is that set plus i.
        """
        wanted = [int(diagonal) for diagonal in diagonals]
        cached = {diagonal: self._deltas.get((diagonal, k)) for diagonal in wanted}
        missing = [diagonal for diagonal, delta in cached.items() if delta is None]
        sets = {diagonal: delta for diagonal, delta in cached.items() if delta is not None}
        for diagonal, delta in zip(missing, self._intersections(missing, k), strict=True):
            self._remembered += len(delta) + 32
            if self._remembered > _MAX_CACHED:
                self._deltas, self._remembered = {}, len(delta)
            sets[diagonal] = self._deltas[diagonal, k] = delta
        return [sets[diagonal] for diagonal in wanted]

    def _intersections(self, diagonals: list[int], k: int) -> Iterator[np.ndarray]:
        """Compute the delta set of each diagonal, in batches of bounded memory."""
        if not diagonals:
            return
        members, depths = self.reach(k)
        k = min(k, 2 * int(depths.max()))  # the same test, with a k that fits in int64
        calls = -(-len(diagonals) * len(members) // _MARKS_PER_CALL)
        for start, stop in execution.ranges(len(diagonals), calls):
            inside = np.empty((stop - start, len(members)), dtype=bool)
            arguments = members, depths, k, np.array(diagonals[start:stop], np.int64), inside
            work = cost(scalar=2 * inside.size) if len(inside) > 1 else 0
            threads.launch(kernel.mark_parallel, kernel.mark, work, *arguments)
            yield from (members[row] for row in inside)
