"""Lanczos on a block of probes, one to a SIMD lane, in a single pass over A for each step.

Vectors have shape (n, lanes). A step overwrites `new`, which holds the vector two steps earlier,
with ``w = factors[0] * (A @ current) + factors[1] * current + factors[2] * new``, and adds <w, w>
to ``sums[0]`` and <w, A w> to ``sums[1]``. The latter needs only the rows of w that are finished,
because A is Hermitian. If `masks` is not empty, row i of w is multiplied by ``table[masks[i]]``.
A complex factor holds one real number twice, and a complex sum is the total of its two parts.
"""

from typing import Any, NamedTuple

import numpy as np

from fastdiag_kernels.support.compiler import inline, serial
from fastdiag_kernels.support.simd import add_to, fma, fma_parts, item, load, store, zeros

_RUN = 512  # rows summed before they join the total, so that rounding does not grow with n


class Step(NamedTuple):
    current: np.ndarray
    new: np.ndarray
    factors: np.ndarray
    masks: np.ndarray
    table: np.ndarray
    sums: np.ndarray


@inline
def _finish_row(
    step: Step, i: int, main: float, product: Any, lower: Any, norm: Any, energy: Any, lanes: tuple
) -> tuple[Any, Any]:
    """`product` is row i of A @ current and `lower` that of tril(A) @ w, both less the diagonal."""
    size, zero = len(lanes), zeros(step.new, lanes)
    own = load(zero, step.current, i * size)
    value = fma_parts(load(zero, step.new, i * size), load(zero, step.factors, 2 * size), zero)
    value = fma_parts(own, load(zero, step.factors, size), value)
    value = fma_parts(fma(own, main, product), load(zero, step.factors, 0), value)
    if len(step.masks):
        value = fma_parts(value, load(zero, step.table, size * item(step.masks, i)), zero)
    store(step.new, i * size, value)
    return fma_parts(value, value, norm), fma_parts(value, fma(value, main / 2, lower), energy)


@serial
def step_on_csr(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, step: Step, lanes: tuple
) -> None:
    """Costs one and a half multiply-adds per entry and lane."""
    n, size, zero = len(indptr) - 1, len(lanes), zeros(step.new, lanes)
    for start in range(0, n, _RUN):
        norm = energy = zero
        for i in range(start, min(start + _RUN, n)):
            product = lower = zero
            main = 0.0
            for at in range(item(indptr, i), item(indptr, i + 1)):
                j, entry = item(indices, at), item(data, at)
                if j == i:
                    main = entry.real
                    continue
                product = fma(load(zero, step.current, j * size), entry, product)
                if j < i:
                    lower = fma(load(zero, step.new, j * size), entry, lower)
            norm, energy = _finish_row(step, i, main, product, lower, norm, energy, lanes)
        add_to(step.sums, 0, norm, 1.0)
        add_to(step.sums, size, energy, 2.0)


@serial
def step_on_bands(shifts: np.ndarray, bands: np.ndarray, step: Step, lanes: tuple) -> None:
    """``bands[b, i]`` is A[i, i - shifts[b]]. The shifts rise from 0, and mirrors give the rest.

    Costs three multiply-adds per band, row and lane.
    """
    n, size, zero = bands.shape[1], len(lanes), zeros(step.new, lanes)
    for start in range(0, n, _RUN):
        norm = energy = zero
        for i in range(start, min(start + _RUN, n)):
            left = right = lower = zero
            at = i
            for band in range(1, len(shifts)):
                shift, at = item(shifts, band), at + n
                if shift <= i:
                    entry = item(bands, at)
                    left = fma(load(zero, step.current, (i - shift) * size), entry, left)
                    lower = fma(load(zero, step.new, (i - shift) * size), entry, lower)
                if i + shift < n:
                    entry = item(bands, at + shift).conjugate()
                    right = fma(load(zero, step.current, (i + shift) * size), entry, right)
            main, product = item(bands, i).real, fma(left, 1.0, right)
            norm, energy = _finish_row(step, i, main, product, lower, norm, energy, lanes)
        add_to(step.sums, 0, norm, 1.0)
        add_to(step.sums, size, energy, 2.0)


@serial
def fill_probes(parts: np.ndarray, chosen: np.ndarray, signs: np.ndarray, out: np.ndarray) -> None:
    """``out[i, lane]`` is 0 unless row i is in part ``chosen[lane]``; then it is 1, or -1 if that
    lane's bit of ``signs[i]`` is set."""
    for i in range(len(parts)):
        for lane in range(8):
            sign = 1.0 - 2.0 * (signs[i] >> lane & 1)
            out[i, lane] = sign * (parts[i] == item(chosen, lane))
