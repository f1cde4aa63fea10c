"""The Faber recurrence on vectors, fused with the sum of the series and with inner products.

Step k makes term k + 1, ``scale (A - center) current - weights[k] previous``. The diagonal is
shifted before it multiplies, so that rounding follows the spread of A and not its center.

The rows of a `front` are (k, start, stop, behind), in blocks of rows: take step k on these blocks.
The steps move down together, `height` blocks at a time, each so far `behind`. An entry of A and a
vector cost a multiply-add.
"""

from typing import Any, NamedTuple

import numpy as np

from fastdiag_kernels.matrix.blocked_diagonals import Stripes
from fastdiag_kernels.support.compiler import helper, inline, serial, wide
from fastdiag_kernels.support.pointers import PLAIN, gemm, pointer
from fastdiag_kernels.support.simd import (
    add_to,
    fma,
    fma_parts,
    item,
    load,
    prefetch,
    store,
    sum_parts,
    zeros,
)

_PANEL = 520  # rows of one product, in step with no cache
_AHEAD = 16  # entries by which a prefetch leads
GROUP = (0,) * 8


class Steps(NamedTuple):
    """A as CSR, and as `stripes` unless those have no blocks."""

    csr: tuple
    stripes: Stripes
    center: complex
    scale: float
    weights: np.ndarray


class Sums(NamedTuple):
    """What is gathered from the terms.

    ``coefficients[k, p]`` times term k + 1 is added to ``totals[block, p]``. If `products` has
    rows, row k gains the real inner products of term k + 1 with term k and with itself.
    """

    coefficients: np.ndarray
    totals: np.ndarray
    products: np.ndarray


@helper
def _on_rows(steps: Steps, ring: tuple, weight: float, first: int, end: int) -> None:
    (indptr, indices, data), (previous, current, following) = steps.csr, ring
    for i in range(first, min(end, len(indptr) - 1)):
        product, shifted = data.dtype.type(0), -steps.center
        for at in range(item(indptr, i), item(indptr, i + 1)):
            j = item(indices, at)
            if j == i:
                shifted += item(data, at)
            else:
                product += item(data, at) * current[j]
        following[i] = steps.scale * (product + shifted * current[i]) + weight * previous[i]


@inline
def _term(stripes: Stripes, ring: tuple, weight: float, block: int, lanes: tuple) -> Any:
    (spans, pieces, pool), (previous, current, following) = stripes, ring
    zero = zeros(pool, lanes)
    term = fma(load(zero, previous, block * len(lanes)), weight, zero)
    at, end = 2 * np.int64(item(spans, 2 * block)), 2 * np.int64(item(spans, 2 * block + 1))
    while at < end:
        values = load(zero, pool, item(pieces, at + 1))
        term, at = fma(load(zero, current, item(pieces, at)), values, term), at + 2
    store(following, block * len(lanes), term)
    return term


@helper
def _summed(
    stripes: Stripes, ring: tuple, weight: float, blocks: tuple, sums: Sums, k: int, lanes: tuple
) -> None:
    striped, planes, width = len(stripes.spans) > 0, sums.coefficients.shape[1], len(lanes)
    for block in range(blocks[0], blocks[1]):
        if striped:
            term = _term(stripes, ring, weight, block, lanes)
        else:
            term = load(zeros(stripes.pool, lanes), ring[2], block * width)
        for plane in range(planes):
            factor = item(sums.coefficients, k * planes + plane)
            if factor != 0:
                add_to(sums.totals, (block * planes + plane) * width, term, factor)


@helper
def _measured(
    stripes: Stripes, ring: tuple, weight: float, blocks: tuple, sums: Sums, k: int, lanes: tuple
) -> None:
    striped, width = len(stripes.spans) > 0, len(lanes)
    mixed = squares = zeros(stripes.pool, lanes)
    for block in range(blocks[0], blocks[1]):
        if striped:
            term = _term(stripes, ring, weight, block, lanes)
        else:
            term = load(mixed, ring[2], block * width)
        mixed = fma_parts(term, load(term, ring[1], block * width), mixed)
        squares = fma_parts(term, term, squares)
    sums.products[k, 0] += sum_parts(mixed)
    sums.products[k, 1] += sum_parts(squares)


@serial
def advance(
    steps: Steps, terms: np.ndarray, sums: Sums, front: np.ndarray, height: int, lanes: tuple
) -> None:
    """For one vector. Term k is row k of the ring `terms`, with a block of zeros at each end."""
    width, (count, length) = len(lanes), terms.shape
    for head in range(front[:, 1].min(), (front[:, 2] + front[:, 3]).max(), height):
        for row in range(len(front)):
            k, start, stop, behind = front[row, 0], front[row, 1], front[row, 2], front[row, 3]
            blocks = max(head - behind, start), min(head - behind + height, stop)
            if blocks[0] >= blocks[1]:
                continue
            ring = (
                pointer(terms, (k + count - 1) % count * length + width),
                pointer(terms, k % count * length + width),
                pointer(terms, (k + 1) % count * length + width),
            )
            weight = -steps.weights[k]
            if not len(steps.stripes.spans):
                _on_rows(steps, ring, weight, blocks[0] * width, blocks[1] * width)
            if len(sums.products):
                _measured(steps.stripes, ring, weight, blocks, sums, k, lanes)
            else:
                _summed(steps.stripes, ring, weight, blocks, sums, k, lanes)


@serial
def begin(vector: np.ndarray, factors: np.ndarray, totals: np.ndarray) -> None:
    """Add the first term to `totals`."""
    blocks, planes, width = totals.shape
    for block in range(blocks):
        for plane in range(planes):
            for lane in range(width):
                totals[block, plane, lane] += factors[plane] * item(vector, block * width + lane)


@serial
def combine(
    blas: int, factors: np.ndarray, terms: np.ndarray, totals: np.ndarray, rows: tuple, fresh: bool
) -> None:
    """Add ``factors[f, p] @ terms[:, skip + i]`` to ``totals[f, i, p]``, or set it if `fresh`.

    `rows` are the skip, the first i and the end.
    """
    (count, planes, depth), (skip, first, end) = factors.shape, rows
    part = np.empty((count, planes, _PANEL), terms.dtype)
    for start in range(first, end, _PANEL):
        size = min(_PANEL, end - start)
        part[:] = 0
        C, A = (pointer(part, 0), wide(_PANEL)), (pointer(terms, skip + start), terms.shape[1])
        gemm(blas, PLAIN, (size, count * planes, depth), C, A, (pointer(factors, 0), depth))
        for f in range(count):
            out, one = pointer(totals, (f * totals.shape[1] + start) * planes), part[f]
            for i in range(size):
                for p in range(planes):
                    before = 0 if fresh else out[i * planes + p]
                    out[i * planes + p] = before - item(one, p * _PANEL + i)


@serial
def interleave(totals: np.ndarray) -> None:
    """Blocks of real parts and of imaginary parts to complex numbers, in place."""
    width = totals.shape[2]
    spare, flat = np.empty(2 * width), totals.reshape(-1)
    for block in range(len(totals)):
        for lane in range(width):
            spare[2 * lane], spare[2 * lane + 1] = totals[block, 0, lane], totals[block, 1, lane]
        for lane in range(2 * width):
            flat[np.uint64(2 * width * block + lane)] = spare[lane]


@serial
def advance_block(
    steps: Steps, terms: np.ndarray, sums: Sums, front: np.ndarray, height: int, lanes: tuple
) -> None:
    """For vectors on CSR in groups of `GROUP`, which share each load of A and each cache line.

    `terms` has shape (2, n, vectors), and ``sums.totals[p]`` that of a term.
    """
    (indptr, indices, data), (n, count) = steps.csr, terms.shape[1:]
    zero, planes, last = zeros(terms, GROUP), len(sums.totals), len(indices) - 1
    for head in range(front[:, 1].min(), (front[:, 2] + front[:, 3]).max(), height):
        for k, start, stop, behind in front:
            current, previous = (
                pointer(terms, (k & 1) * n * count),
                pointer(terms, (~k & 1) * n * count),
            )
            first, end = max(head - behind, start), min(head - behind + height, stop)
            for i in range(first * len(lanes), min(end * len(lanes), n)):
                for lane in range(0, count, len(GROUP)):
                    product, shifted, own = zero, -steps.center, i * count + lane
                    for at in range(item(indptr, i), item(indptr, i + 1)):
                        prefetch(current, item(indices, min(at + _AHEAD, last)) * count + lane)
                        j, value = item(indices, at), item(data, at)
                        if j == i:
                            shifted += value
                        else:
                            product = fma(load(zero, current, j * count + lane), value, product)
                    product = fma(load(zero, current, own), shifted, product)
                    term = fma(
                        product,
                        steps.scale,
                        fma(load(zero, previous, own), -steps.weights[k], zero),
                    )
                    store(previous, own, term)
                    for p in range(planes):
                        add_to(
                            sums.totals,
                            p * n * count + own,
                            term,
                            item(sums.coefficients, k * planes + p),
                        )
