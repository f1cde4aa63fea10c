"""The recurrence for F_s(B) e_i on the true neighbourhood of a cluster of rows, one to a lane.

`order` lists the rows, cluster by cluster. The work array has two vectors for each row of the
ball, for even and for odd steps. Each kernel returns how many clusters it finished before it ran
out of room.
"""

from typing import Any

import numpy as np

from fastdiag_kernels.graph.neighbourhoods import Ball, Graph, collect
from fastdiag_kernels.support.compiler import inline, serial
from fastdiag_kernels.support.simd import add_to, fma, fma_parts, item, load, store, zeros


@inline
def _start(count: int, members: int, work: np.ndarray, lanes: tuple) -> None:
    for cell in range(2 * count):
        store(work, cell * len(lanes), zeros(work, lanes))
    for lane in range(members):
        work[np.uint64(2 * (lane + 1) * len(lanes) + lane)] = 1.0


@inline
def _advance(
    ball: Ball, step: int, radius: int, recall: float, work: np.ndarray, lanes: tuple
) -> tuple[Any, Any]:
    """One step within `radius`; returns its inner products with itself and the step before."""
    size, term = len(lanes), 0
    zero = square = cross = zeros(work, lanes)
    new, old = (step & 1) * size, (1 - (step & 1)) * size
    for number in range(1, item(ball.shells, radius + 1)):
        cell = 2 * size * number
        value = fma(load(zero, work, cell + new), recall, zero)
        value = fma(load(zero, work, cell + old), item(ball.main, number), value)
        end = item(ball.ends, number)
        while term < end:
            operand = load(zero, work, 2 * size * item(ball.columns, term) + old)
            value = fma(operand, item(ball.entries, term), value)
            term += 1
        store(work, cell + new, value)
        square = fma_parts(value, value, square)
        cross = fma_parts(value, load(zero, work, cell + old), cross)
    return square, cross


@inline
def _forget(ball: Ball, count: int) -> None:
    for number in range(1, count):
        ball.place[np.uint64(item(ball.rows, number))] = 0


@serial
def inner_products(
    graph: Graph,
    order: np.ndarray,
    recall: np.ndarray,
    weights: np.ndarray,
    ball: Ball,
    work: np.ndarray,
    lanes: tuple,
    out: np.ndarray,
) -> int:
    """Add to ``out[r, cluster, lane]`` both inner products of step s, times ``weights[s - 1, r]``.

    Costs, for each step, one multiply-add per lane and entry within that distance.
    """
    size, steps = len(lanes), len(recall)
    radius = steps - 1  # an odd degree takes only <v_s, v_s-1> of the last step
    for r in range(len(out)):
        radius = steps if weights[steps - 1, r, 0] else radius
    for c in range(out.shape[1]):
        cluster = order[c * size : (c + 1) * size]
        reach, count = collect(graph, cluster, order[:0], steps, radius, ball)
        _forget(ball, count)
        if reach < 0:
            return c
        _start(count, len(cluster), work, lanes)
        for s in range(steps):
            square, cross = _advance(ball, s + 1, min(s + 1, radius), recall[s], work, lanes)
            for r in range(len(out)):
                add_to(out, (r * out.shape[1] + c) * size, square, weights[s, r, 0])
                add_to(out, (r * out.shape[1] + c) * size, cross, weights[s, r, 1])
    return out.shape[1]


@serial
def combinations(
    graph: Graph,
    order: np.ndarray,
    recall: np.ndarray,
    weights: np.ndarray,
    ball: Ball,
    work: np.ndarray,
    lanes: tuple,
    whole: bool,
    targets: np.ndarray,
    ends: np.ndarray,
    out: np.ndarray,
) -> int:
    """Add to ``out[r, t, lane]`` the row ``targets[t]`` of each step s, times ``weights[s, r]``.

    Cluster c has the targets from ``ends[c]`` to ``ends[c + 1]``. With `whole`, they are all rows
    of its ball, and the kernel writes `targets` and `ends`. Costs as `inner_products`.
    """
    size, steps, zero = len(lanes), len(recall), zeros(work, lanes)
    for c in range(len(ends) - 1):
        cluster, first = order[c * size : (c + 1) * size], ends[c]
        own = targets[first : first if whole else ends[c + 1]]
        reach, count = collect(graph, cluster, own, steps, steps if whole else 0, ball)
        if reach < 0 or (whole and first + count > len(targets)):
            _forget(ball, count)
            return c
        if whole:
            ends[c + 1] = first + count - 1
            for number in range(1, count):
                targets[first + number - 1] = ball.rows[number]
        _start(count, len(cluster), work, lanes)
        for s in range(steps + 1):
            if s:
                _advance(ball, s, min(s, steps - s + reach), recall[s - 1], work, lanes)
            last = first + ball.shells[s + 1] - 1 if whole else ends[c + 1]
            for r in range(len(out)):
                for t in range(first, last):
                    cell = 2 * item(ball.place, item(targets, t)) + (s & 1)
                    value = load(zero, work, cell * size)
                    add_to(out, (r * out.shape[1] + t) * size, value, weights[s, r])
        _forget(ball, count)
    return len(ends) - 1
