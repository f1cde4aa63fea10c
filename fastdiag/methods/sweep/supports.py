"""Which offsets each step of the recurrence reaches, and which of them the answer needs.

By shift invariance these are the same for all rows. Arrays "for each step" start with step 0.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastdiag.matrix.bands import Layout, wrapped
from fastdiag.pattern.pattern import Pattern

_COUNTED_STEPS = 8
_COUNTED_PAIRS = 10_000


class Step(NamedTuple):
    """The support of F_s(B), and where its operands are in the two steps before; -1 for none.

    ``sources[slot, b]`` is the slot that band b leads here from, so column 0 is the same offset.
    """

    offsets: np.ndarray
    sources: np.ndarray
    before: np.ndarray
    recall: float


def supports(layout: Layout, recall: Iterable[float]) -> Iterator[np.ndarray]:
    """The offsets of each step after step 0: S_s, and what the three-term recurrence adds."""
    shifts = layout.shifts[0 if layout.main else 1 :]
    previous, current = np.zeros(0, np.int64), np.zeros(1, np.int64)
    for factor in recall:
        reached = wrapped((shifts[:, None] + current).ravel(), layout.n)
        reached = np.sort(np.append(reached, previous) if factor else reached, kind="stable")
        previous, current = current, reached[np.append(True, np.diff(reached))[: len(reached)] != 0]
        yield current


def support_sizes(layout: Layout, recall: np.ndarray) -> np.ndarray:
    """How many offsets each step has. The first are counted, and a power law goes on from them."""
    sizes = [1]
    for offsets in supports(layout, recall):
        sizes.append(max(len(offsets), 1))
        if len(sizes) > _COUNTED_STEPS or len(offsets) * len(layout.shifts) > _COUNTED_PAIRS:
            break
    last = len(sizes) - 1
    power = max(np.log(sizes[-1] / sizes[-2]) / np.log((last + 0.5) / (last - 0.5)), 0)
    later = np.log(sizes[-1]) + power * np.log((np.arange(last, len(recall)) + 1.5) / (last + 0.5))
    return np.append(sizes, np.exp(np.minimum(later, np.log(layout.n))))


def places(offsets: np.ndarray, sought: np.ndarray) -> np.ndarray:
    """Where each of `sought` is among the sorted offsets, or -1."""
    at = np.searchsorted(offsets, sought)
    return np.where(np.append(offsets, np.iinfo(np.int64).max)[at] == sought, at, -1)


def build(pattern: Pattern, main: bool, recall: tuple[float, ...]) -> list[Step]:
    """The steps for these recurrence coefficients. `main` says that B has a main diagonal."""
    layout = Layout.of_offsets(pattern.n, pattern.offsets, main)
    none, size = np.zeros(0, np.int64), 0
    steps = [Step(np.zeros(1, np.int64), np.full((1, len(layout.shifts)), -1), np.full(1, -1), 0)]
    for offsets, factor in zip(supports(layout, recall), recall, strict=True):
        size += 16 * len(offsets) * (len(layout.shifts) + 4)  # the price was only extrapolated
        pattern.memory.require("the sweep's schedule", size, "loosen rtol")
        sources = places(steps[-1].offsets, wrapped(offsets[:, None] - layout.shifts, layout.n))
        before = places(steps[-2].offsets if factor else none, offsets)
        steps.append(Step(offsets, sources, before, factor))
    return steps


def gathered(values: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """``values[slots]``, with 0 for the slot -1."""
    return np.append(values, np.zeros(1, values.dtype))[slots]


def majorants(steps: list[Step], bands: np.ndarray, ceiling: float = np.inf) -> list[np.ndarray]:
    """For each step, bounds on the slots, from the recurrence on the largest entry of each band.

    Without the `ceiling`, a known bound on F_s(B), they hold even when slots are left out.
    """
    sizes = [np.zeros(0), np.ones(1)]
    for step in steps[1:]:
        size = gathered(sizes[-1], step.sources) @ bands
        size += abs(step.recall) * gathered(sizes[-2], step.before)
        sizes.append(np.minimum(size, ceiling))
    return sizes[1:]


def influences(steps: list[Step], bands: np.ndarray, direct: list[np.ndarray]) -> list[np.ndarray]:
    """For each step, how much a change in a slot can change the answer, through later steps too."""
    totals = [np.append(0.0, own) for own in direct]  # the leading place collects the slot -1
    for s in range(len(steps) - 1, 0, -1):
        step, total = steps[s], totals[s][1:]
        flow = (total[:, None] * bands).ravel()
        totals[s - 1] += np.bincount(step.sources.ravel() + 1, flow, len(totals[s - 1]))
        if step.recall:
            totals[s - 2][step.before + 1] += abs(step.recall) * total
    return [total[1:] for total in totals]


def needed(steps: list[Step], used: list[np.ndarray], kept: list[np.ndarray]) -> list[np.ndarray]:
    """For each step, the `kept` slots that are `used` or lead to one: the paper's delta sets."""
    marks = [np.append(own, False) for own in used]
    for s in range(len(steps) - 1, 0, -1):
        marks[s] = marks[s][:-1] & kept[s]
        marks[s - 1][steps[s].sources[marks[s]]] = True
        if steps[s].recall:
            marks[s - 2][steps[s].before[marks[s]]] = True
    return [np.ones(1, bool), *marks[1:]]
