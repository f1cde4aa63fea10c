"""The Faber recurrence on vectors, fused with the sum of the series and with inner products.

Step k makes term k + 1, ``scale (A - center) current - weights[k] previous``. The diagonal is
shifted before it multiplies, so that rounding follows the spread of A and not its center.

The rows of a `front` are (k, start, stop, behind), in blocks of rows: take step k on these blocks.
The steps move down together, `height` blocks at a time, each so far `behind`. An entry of A and a
vector cost a multiply-add.
"""

from typing import Any, NamedTuple

import numpy as np

from fastdiag_kernels.compiler import inline, serial
from fastdiag_kernels.frontal.blocks import PLAIN
from fastdiag_kernels.frontal.memory import gemm, pointer
from fastdiag_kernels.simd import add_to, fma, fma_parts, item, load, store, sum_parts, zeros
from fastdiag_kernels.stripes import Stripes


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


@inline
def _by_rows(steps: Steps, current: Any, top: int, out: np.ndarray) -> None:
    indptr, indices, data = steps.csr
    for lane in range(len(out)):
        i, product, shifted = top + lane, out.dtype.type(0), -steps.center
        if i < len(indptr) - 1:
            for at in range(item(indptr, i), item(indptr, i + 1)):
                j = item(indices, at)
                if j == i:
                    shifted += item(data, at)
                else:
                    product += item(data, at) * current[j]
            product += shifted * current[i]
        out[lane] = steps.scale * product


@serial
def advance(
    steps: Steps, terms: np.ndarray, sums: Sums, front: np.ndarray, height: int, lanes: tuple
) -> None:
    """For one vector. Term k is row k of the ring `terms`, with a block of zeros at each end."""
    zero, width, ring = zeros(terms, lanes), len(lanes), len(terms)
    (spans, pieces, pool), planes = steps.stripes, sums.coefficients.shape[1]
    striped, measured, out = len(spans) > 0, len(sums.products) > 0, np.empty(width, terms.dtype)
    for head in range(front[:, 1].min(), (front[:, 2] + front[:, 3]).max(), height):
        for k, start, stop, behind in front:
            previous = pointer(terms, (k + ring - 1) % ring * terms.shape[1] + width)
            current = pointer(terms, k % ring * terms.shape[1] + width)
            following = pointer(terms, (k + 1) % ring * terms.shape[1] + width)
            weight, mixed, squares = -steps.weights[k], zero, zero
            for block in range(max(head - behind, start), min(head - behind + height, stop)):
                top = block * width
                if striped:
                    term = fma(load(zero, previous, top), weight, zero)
                    for at in range(item(spans, 2 * block), item(spans, 2 * block + 1)):
                        values = load(zero, pool, item(pieces, 2 * at + 1))
                        term = fma(load(zero, current, item(pieces, 2 * at)), values, term)
                else:
                    _by_rows(steps, current, top, out)
                    term = fma(load(zero, previous, top), weight, load(zero, out, 0))
                store(following, top, term)
                for plane in range(planes):
                    factor = item(sums.coefficients, k * planes + plane)
                    if factor != 0:
                        add_to(sums.totals, (block * planes + plane) * width, term, factor)
                if measured:
                    mixed = fma_parts(term, load(zero, current, top), mixed)
                    squares = fma_parts(term, term, squares)
            if measured:
                sums.products[k, 0] += sum_parts(mixed)
                sums.products[k, 1] += sum_parts(squares)


@serial
def begin(vector: np.ndarray, factors: np.ndarray, totals: np.ndarray) -> None:
    """Add the first term to `totals`."""
    blocks, planes, width = totals.shape
    for block in range(blocks):
        for plane in range(planes):
            for lane in range(width):
                totals[block, plane, lane] += factors[plane] * item(vector, block * width + lane)


@serial
def subtract(
    blas: int, factors: np.ndarray, terms: np.ndarray, skip: int, totals: np.ndarray, a: int, b: int
) -> None:
    """``totals[:, a:b] -= factors @ terms[: factors.shape[1], skip + a : skip + b]``."""
    C, A = (pointer(totals, a), totals.shape[1]), (pointer(terms, skip + a), terms.shape[1])
    B = pointer(factors, 0), factors.shape[1]
    gemm(blas, PLAIN, (b - a, len(factors), factors.shape[1]), C, A, B)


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
def advance_fours(
    steps: Steps, terms: np.ndarray, sums: Sums, front: np.ndarray, height: int, lanes: tuple
) -> None:
    """For vectors in groups of four on CSR, which share each load of A and each cache line.

    `terms` has shape (2, n, groups, 4), and the one total that of a term.
    """
    indptr, indices, data = steps.csr
    zero, total, width = terms.dtype.type(0), sums.totals, len(lanes)
    for head in range(front[:, 1].min(), (front[:, 2] + front[:, 3]).max(), height):
        for k, start, stop, behind in front:
            current, previous = terms[k & 1], terms[1 - (k & 1)]
            weight, coefficient = steps.weights[k], sums.coefficients[k, 0]
            first = max(head - behind, start) * width
            end = max(min(min(head - behind + height, stop) * width, len(total)), 0)
            for i in range(np.uint64(first), np.uint64(end)):
                for group in range(np.uint64(total.shape[1])):
                    a, b, c, d, shifted = zero, zero, zero, zero, -steps.center
                    for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
                        j, value = np.uint64(indices[at]), data[at]
                        if j == i:
                            shifted += value
                        else:
                            a, b = (
                                a + value * current[j, group, 0],
                                b + value * current[j, group, 1],
                            )
                            c, d = (
                                c + value * current[j, group, 2],
                                d + value * current[j, group, 3],
                            )
                    for lane, product in enumerate((a, b, c, d)):
                        own = i, group, lane
                        following = steps.scale * (product + shifted * current[own])
                        following -= weight * previous[own]
                        previous[own] = following
                        total[own] += coefficient * following
