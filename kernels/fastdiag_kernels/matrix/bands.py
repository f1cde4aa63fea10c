"""Storage by diagonals, for a window of a CSR matrix.

``bands[b, p]`` is the entry of B = (A - center) / radius on band b in column ``(first + p) % n``.
Band 0 is the main diagonal. Offsets are taken modulo n, so a ring is as cheap as a chain.
"""

import numpy as np

from fastdiag_kernels.support.compiler import serial
from fastdiag_kernels.support.simd import item


@serial
def fill(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    offsets: np.ndarray,
    routes: np.ndarray,
    first: int,
    center: complex,
    factor: float,
    bands: np.ndarray,
) -> None:
    """Write B = (A - center) * factor into `bands`, which holds zeros.

    ``routes[t]`` is the band of the sorted ``offsets[t]``, and that offset modulo n.
    Costs one visit per band and row.
    """
    n, width, flat = len(indptr) - 1, bands.shape[1], bands.reshape(-1)
    margin, targets = 0, np.empty(len(offsets), np.int64)
    for t in range(len(offsets)):
        margin, targets[t] = max(margin, abs(routes[t, 1])), routes[t, 0] * width + routes[t, 1]
    for p in range(width):
        flat[p] = -center * factor
    i = (first - margin) % n
    for p in range(-margin, width + margin):
        start, stop, t = item(indptr, i), item(indptr, i + 1), 0
        if stop - start == len(offsets) and margin <= p < width - margin:  # a full row, all inside
            for t in range(len(offsets)):
                value = item(data, start + t) - (0 if item(offsets, t) else center)
                flat[np.uint64(p + item(targets, t))] = value * factor
        else:
            for at in range(start, stop):
                offset, value = item(indices, at) - i, item(data, at)
                while item(offsets, t) != offset:
                    t += 1
                if 0 <= p + item(routes, 2 * t + 1) < width:
                    flat[np.uint64(p + item(targets, t))] = (
                        value - (0 if offset else center)
                    ) * factor
        i = i + 1 if i + 1 < n else 0


@serial
def mark_regular(bands: np.ndarray, usual: np.ndarray, lanes: int, regular: np.ndarray) -> None:
    """``regular[p]``: whether each band but the main one is `usual` in `lanes` columns from p."""
    for p in range(len(regular)):
        regular[p] = 1
    for band in range(1, len(bands)):
        value, line = usual[band], bands[band]
        for p in range(len(regular)):
            regular[p] &= line[p] == value
    run = 0
    for p in range(len(regular) - 1, -1, -1):
        run = run + 1 if regular[np.uint64(p)] else 0
        regular[np.uint64(p)] = run >= lanes


@serial
def largest(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    offsets: np.ndarray,
    center: complex,
    start: int,
    stop: int,
    sizes: np.ndarray,
) -> None:
    """Raise ``sizes[t]`` to the largest magnitude of A - center at ``offsets[t]``.

    The last of `sizes` is for the rows that store no diagonal entry.
    """
    has_main = False
    for offset in offsets:
        has_main |= offset == 0
    for i in range(start, stop):
        t, bare = 0, True
        if item(indptr, i + 1) - item(indptr, i) == len(offsets):  # a full row needs no search
            for t in range(len(offsets)):
                size = abs(item(data, item(indptr, i) + t) - (0 if item(offsets, t) else center))
                if size > item(sizes, t):
                    sizes[t] = size
            if sizes[-1] or has_main:
                continue
            t = 0
        for at in range(item(indptr, i), item(indptr, i + 1)):
            offset, value = item(indices, at) - i, item(data, at)
            while item(offsets, t) != offset:
                t += 1
            size = abs(value if offset else value - center)
            bare &= offset != 0
            if size > item(sizes, t):
                sizes[t] = size
        if bare and not sizes[-1]:
            sizes[-1] = abs(center)
