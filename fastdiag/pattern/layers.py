"""U_k in layers, which gives U_l for every lower l and the delta set of every diagonal."""

from collections.abc import Iterable, Iterator

import numpy as np

from fastdiag.pattern import sums
from fastdiag.runtime import execution, threads
from fastdiag.runtime.costs import cost
from fastdiag_kernels.paper import delta as kernel

_FEW_SUMS = 8192  # a step this small is not worth compiling a kernel for
_MARKS_PER_CALL = 2**24
_MOST_REMEMBERED = 2**22  # elements of delta sets


class Layers:
    """The elements of U_k, each with its depth: the least l for which S_l holds it.

    Raising k adds layers to those that exist. Arguments are not checked, and results are shared.
    """

    def __init__(self, offsets: np.ndarray, n: int) -> None:
        self._steps = sums.distinct(np.append(offsets, 0))
        self._limit = max(n - 1, 0)
        origin = np.zeros(1, dtype=np.int64)
        # The degree, its U and the depths: replaced as one, so that threads may share them.
        self._known: tuple[float, np.ndarray, np.ndarray] = 0, origin, origin
        self._deltas: dict[tuple[int, int], np.ndarray] = {}
        self._remembered = 0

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

    def _new_layers(self, members: np.ndarray, layer: np.ndarray, count: int) -> Iterator:
        """Yield `count` layers, or stop after an empty one."""
        low, high = sums.span(members, self._steps, count, self._limit)
        bitset = None
        for _ in range(count):
            few = len(members) * len(self._steps) <= _FEW_SUMS
            if bitset is None and (few or sums.is_thin(members, self._steps, low, high)):
                found = sums.by_recursion(layer, self._steps, 1, self._limit)
                layer = found[members.take(members.searchsorted(found), mode="clip") != found]
                members = np.sort(np.concatenate([members, layer]), kind="stable")
            else:
                bitset = bitset or sums.Bitset(members, low, high)
                layer = bitset.grow(self._steps)
            yield layer
            if not len(layer):
                return

    def deltas(self, diagonals: Iterable[int], k: int) -> list[np.ndarray]:
        """For each diagonal d, the sorted delta set of entry (0, d). Entry (i, i + d) adds i."""
        wanted = [int(diagonal) for diagonal in diagonals]
        found = {diagonal: self._deltas.get((diagonal, k)) for diagonal in wanted}
        missing = [diagonal for diagonal, delta in found.items() if delta is None]
        sets = {diagonal: delta for diagonal, delta in found.items() if delta is not None}
        for diagonal, delta in zip(missing, self._intersections(missing, k), strict=True):
            self._remembered += len(delta) + 32
            if self._remembered > _MOST_REMEMBERED:
                self._deltas, self._remembered = {}, len(delta)
            sets[diagonal] = self._deltas[diagonal, k] = delta
        return [sets[diagonal] for diagonal in wanted]

    def _intersections(self, diagonals: list[int], k: int) -> Iterator[np.ndarray]:
        if not diagonals:
            return
        members, depths = self.reach(k)
        k = min(k, 2 * int(depths.max()))
        calls = -(-len(diagonals) * len(members) // _MARKS_PER_CALL)
        for start, stop in execution.ranges(len(diagonals), calls):
            inside = np.empty((stop - start, len(members)), dtype=bool)
            arguments = members, depths, k, np.array(diagonals[start:stop], np.int64), inside
            work = cost(scalar=2 * inside.size) if len(inside) > 1 else 0
            threads.launch(kernel.mark_parallel, kernel.mark, work, *arguments)
            yield from (members[row] for row in inside)
