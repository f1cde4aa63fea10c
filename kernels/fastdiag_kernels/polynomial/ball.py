"""The three-term recurrence for v_s = F_s(B) e_i, restricted to a ball in the graph of B.

B is the shifted and scaled matrix, and F_s the Faber polynomial of degree s for an ellipse about
its spectrum: a scaled Chebyshev polynomial, or for a disc a power. So

    v_0 = e_i,    v_s = B v_(s-1) + gamma_s v_(s-2),

where gamma_s is ``gammas[s - 1]``. As v_s vanishes beyond distance s from i, only the *ball* of
rows within that distance takes part. A *cluster* of nearby indices i shares one `Ball`, with one i
in each SIMD lane. `order` lists the indices, ``len(lanes)`` for each cluster; the last cluster may
be shorter.

A *cell* is one SIMD vector of `work`. Row m of the ball has cell 2m for the even steps and cell
2m + 1 for the odd ones. Cells 0 and 1 hold zeros, for the rows outside the ball. No access is
checked, so `work` must have two cells for each number that the ball can give out, and for 0.

Each kernel returns how many clusters it has finished. It stops at the first whose ball does not
fit, and the caller resumes there with larger arrays.
"""

from typing import Any

import numpy as np

from fastdiag_kernels.graph.neighbourhoods import Ball, Graph, collect
from fastdiag_kernels.support.compiler import inline, serial
from fastdiag_kernels.support.simd import add_to, fma, fma_parts, item, load, store, zeros


@inline
def _start(count: int, members: int, work: np.ndarray, lanes: tuple[int, ...]) -> None:
    """Clear the cells of the numbers below `count`, and set v_0 = e_i for the cluster's members."""
    for cell in range(2 * count):
        store(work, cell * len(lanes), zeros(work, lanes))
    for lane in range(members):
        work[np.uint64(2 * (lane + 1) * len(lanes) + lane)] = 1.0


@inline
def _advance(
    ball: Ball, step: int, radius: int, gamma: float, work: np.ndarray, lanes: tuple[int, ...]
) -> tuple[Any, Any]:
    """Compute v_s within `radius` of the cluster; return <v_s, v_s> and <v_s, v_s-1> there."""
    size, term = len(lanes), 0
    zero = square = cross = zeros(work, lanes)
    # v_s overwrites v_s-2, whose cell has the same parity.
    new, old = (step & 1) * size, (1 - (step & 1)) * size
    for number in range(1, item(ball.shells, radius + 1)):
        cell = 2 * size * number
        value = fma(load(zero, work, cell + new), gamma, zero)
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
def _clear_numbers(ball: Ball, count: int) -> None:
    """Reset `ball.numbers` to zeros, as the next search expects."""
    for number in range(1, count):
        ball.numbers[np.uint64(item(ball.rows, number))] = 0


@serial
def inner_products(
    graph: Graph,
    order: np.ndarray,
    gammas: np.ndarray,
    weights: np.ndarray,
    ball: Ball,
    work: np.ndarray,
    lanes: tuple[int, ...],
    out: np.ndarray,
) -> int:
    """Add weighted sums of <v_s, v_s> and <v_s, v_s-1> to ``out[r, cluster, lane]``.

    ``weights[s - 1, r]`` holds the two weights of step s. For a complex B, the real and the
    imaginary part of an item of `out` add up to the real part of the sum.

    Step s costs one multiply-add per lane for each entry of the rows within distance s.
    """
    size, steps = len(lanes), len(gammas)
    # For an odd degree the last step enters only by <v_s, v_s-1>, on the support of v_s-1.
    radius = steps - 1
    for r in range(len(out)):
        if weights[steps - 1, r, 0]:
            radius = steps
    for c in range(out.shape[1]):
        cluster = order[c * size : (c + 1) * size]
        status, count = collect(graph, cluster, order[:0], steps, radius, ball)
        _clear_numbers(ball, count)
        if status < 0:
            return c
        _start(count, len(cluster), work, lanes)
        for s in range(steps):
            square, cross = _advance(ball, s + 1, min(s + 1, radius), gammas[s], work, lanes)
            for r in range(len(out)):
                add_to(out, (r * out.shape[1] + c) * size, square, weights[s, r, 0])
                add_to(out, (r * out.shape[1] + c) * size, cross, weights[s, r, 1])
    return out.shape[1]


@serial
def combinations(
    graph: Graph,
    order: np.ndarray,
    gammas: np.ndarray,
    weights: np.ndarray,
    ball: Ball,
    work: np.ndarray,
    lanes: tuple[int, ...],
    whole: bool,
    targets: np.ndarray,
    ends: np.ndarray,
    out: np.ndarray,
) -> int:
    """Add entry ``targets[t]`` of sum_s ``weights[s, r]`` v_s to ``out[r, t, lane]``.

    Cluster c has the targets from ``ends[c]`` to ``ends[c + 1]``. With `whole`, they are all rows
    of its ball: the kernel then writes `targets` and ``ends[1:]``, and stops if `targets` is full.

    Step s costs at most one multiply-add per lane for each entry of the rows within distance s.
    """
    size, steps, zero = len(lanes), len(gammas), zeros(work, lanes)
    for c in range(len(ends) - 1):
        cluster, first = order[c * size : (c + 1) * size], ends[c]
        listed = targets[:0] if whole else targets[first : ends[c + 1]]
        radius, count = collect(graph, cluster, listed, steps, steps if whole else 0, ball)
        if radius < 0 or (whole and first + count > len(targets)):
            _clear_numbers(ball, count)
            return c
        if whole:
            ends[c + 1] = first + count - 1
            for number in range(1, count):
                targets[first + number - 1] = ball.rows[number]
        _start(count, len(cluster), work, lanes)
        for s in range(steps + 1):
            if s:  # rows further out cannot affect a target in the remaining steps
                _advance(ball, s, min(s, steps - s + radius), gammas[s - 1], work, lanes)
            last = first + ball.shells[s + 1] - 1 if whole else ends[c + 1]
            for r in range(len(out)):
                for t in range(first, last):
                    cell = 2 * item(ball.numbers, item(targets, t)) + (s & 1)
                    value = load(zero, work, cell * size)
                    add_to(out, (r * out.shape[1] + t) * size, value, weights[s, r])
        _clear_numbers(ball, count)
    return len(ends) - 1
