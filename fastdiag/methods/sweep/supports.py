"""The symbolic phase of the sweep: the support of each vector of the recurrence, and bounds on it.

F_s is the Faber (on an interval, Chebyshev) polynomial of degree s, and B is A shifted and scaled.
A *band* is a diagonal of B, and its *shift* is its offset modulo n.

Row i of F_s(B) is v_s = v_s-1 B + gamma_s v_s-2. Its *support* is the set of offsets u, modulo n,
at which v_s[i + u] can be nonzero, and is the same for all rows i. A *slot* is one offset of one
step. Lists with an item for each step start with step 0, and each item has a number for each slot.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastdiag.matrix.bands import Layout, wrapped
from fastdiag.pattern.pattern import Pattern

# Tuned: `support_sizes` extrapolates beyond this many steps, or pairs of an offset and a band.
_COUNTED_STEPS = 8
_COUNTED_PAIRS = 10_000

Masks = list[np.ndarray]  # for each step, a flag for each slot


class Step(NamedTuple):
    """The slots of one step s, and where their operands are. The slot -1 stands for a zero.

    Attributes
    ----------
    offsets
        The sorted support of v_s.
    sources
        ``sources[slot, b]`` is the slot of step s - 1 that band b multiplies. Band 0 is the main
        diagonal, so column 0 is the slot with the same offset.
    penultimate
        For each slot, the slot of step s - 2 with the same offset.
    gamma
        The recurrence coefficient gamma_s.
    """

    offsets: np.ndarray
    sources: np.ndarray
    penultimate: np.ndarray
    gamma: float


def supports(layout: Layout, gammas: Iterable[float]) -> Iterator[np.ndarray]:
    """Yield the sorted supports of v_1, v_2, ..., one for each recurrence coefficient.

    The support of v_s holds the sums of s shifts, which are the set S_s of the paper (Hamadi,
    Mahdavi-Amiri and Schweitzer, 2024). It is joined by the support of v_s-2 unless gamma_s is 0.
    """
    shifts = layout.shifts[0 if layout.has_main else 1 :]
    previous, current = np.zeros(0, np.int64), np.zeros(1, np.int64)
    for gamma in gammas:
        sums = wrapped((shifts[:, None] + current).ravel(), layout.n)
        sums = np.sort(np.append(sums, previous) if gamma else sums, kind="stable")
        previous, current = current, sums[np.append(True, np.diff(sums))[: len(sums)] != 0]
        yield current


def support_sizes(layout: Layout, gammas: np.ndarray) -> np.ndarray:
    """An estimate of the number of slots of each step.

    The first steps are counted. The others follow c (s + 1/2)^d through the last two counts,
    up to n; on a lattice, d is about the dimension.
    """
    sizes = [1]
    for offsets in supports(layout, gammas):
        sizes.append(max(len(offsets), 1))
        if len(sizes) > _COUNTED_STEPS or len(offsets) * len(layout.shifts) > _COUNTED_PAIRS:
            break
    last = len(sizes) - 1
    power = max(np.log(sizes[-1] / sizes[-2]) / np.log((last + 0.5) / (last - 0.5)), 0)
    later = np.log(sizes[-1]) + power * np.log((np.arange(last, len(gammas)) + 1.5) / (last + 0.5))
    return np.append(sizes, np.exp(np.minimum(later, np.log(layout.n))))


def positions(offsets: np.ndarray, sought: np.ndarray) -> np.ndarray:
    """The index of each of `sought` among the sorted `offsets`, or -1 where it is absent."""
    at = np.searchsorted(offsets, sought)
    return np.where(np.append(offsets, np.iinfo(np.int64).max)[at] == sought, at, -1)


def build(pattern: Pattern, has_main: bool, gammas: tuple[float, ...]) -> list[Step]:
    """The steps for these recurrence coefficients. `has_main`: B's diagonal may be nonzero."""
    layout = Layout.of_offsets(pattern.n, pattern.offsets, has_main)
    empty, nbytes = np.zeros(0, np.int64), 0
    steps = [Step(np.zeros(1, np.int64), np.full((1, len(layout.shifts)), -1), np.full(1, -1), 0)]
    for offsets, gamma in zip(supports(layout, gammas), gammas, strict=True):
        # The estimate of the memory was extrapolated, so check it as the steps are built.
        nbytes += 16 * len(offsets) * (len(layout.shifts) + 4)
        pattern.memory.require("the sweep's schedule", nbytes, "loosen rtol")
        sources = positions(steps[-1].offsets, wrapped(offsets[:, None] - layout.shifts, layout.n))
        penultimate = positions(steps[-2].offsets if gamma else empty, offsets)
        steps.append(Step(offsets, sources, penultimate, gamma))
    return steps


def gathered(values: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """``values[slots]``, with 0 for the slot -1."""
    return np.append(values, np.zeros(1, values.dtype))[slots]


def majorants(steps: list[Step], bands: np.ndarray, cap: float = np.inf) -> list[np.ndarray]:
    """For each step, bounds m_s[u] >= |v_s[i + u]| that hold for all rows i.

    With ``bands[b]`` >= |B| on band b, the triangle inequality gives

        m_s[u] = sum_b bands[b] m_s-1[u - shift_b] + |gamma_s| m_s-2[u].

    They are limited to `cap`, a bound on ||F_s(B)||. Without a cap, they also hold for a
    recurrence in which some slots are set to zero.
    """
    sizes = [np.zeros(0), np.ones(1)]
    for step in steps[1:]:
        size = gathered(sizes[-1], step.sources) @ bands
        size += abs(step.gamma) * gathered(sizes[-2], step.penultimate)
        sizes.append(np.minimum(size, cap))
    return sizes[1:]


def influences(steps: list[Step], bands: np.ndarray, direct: list[np.ndarray]) -> list[np.ndarray]:
    """For each step, bounds on how much a unit change in a slot can change the result.

    `direct` bounds the effect of each slot on the result if all other slots are fixed. The adjoint
    of the recurrence in `majorants`, with the same `bands`, adds its effect through later steps.
    """
    totals = [np.append(0.0, values) for values in direct]  # item 0 collects the slot -1
    for s in range(len(steps) - 1, 0, -1):
        step, total = steps[s], totals[s][1:]
        flow = (total[:, None] * bands).ravel()
        totals[s - 1] += np.bincount(step.sources.ravel() + 1, flow, len(totals[s - 1]))
        if step.gamma:
            totals[s - 2][step.penultimate + 1] += abs(step.gamma) * total
    return [total[1:] for total in totals]


def needed(steps: list[Step], used: Masks, kept: Masks) -> Masks:
    """For each step, a mask of the `kept` slots that are `used`, or on which such a slot depends.

    If all are kept, their offsets are those of the paper's delta sets, step by step: the indices on
    the walks from i to a wanted column.
    """
    # The extra last item of each mask collects the slot -1.
    marks = [np.append(mask, False) for mask in used]
    for s in range(len(steps) - 1, 0, -1):
        marks[s] = marks[s][:-1] & kept[s]
        marks[s - 1][steps[s].sources[marks[s]]] = True
        if steps[s].gamma:
            marks[s - 2][steps[s].penultimate[marks[s]]] = True
    return [np.ones(1, bool), *marks[1:]]
