"""Look-up, conversion to CSR and products for matrices whose diagonals are run-length encoded.

The matrix has n by n blocks, each b by b. Block diagonal d has the offset ``offsets[d]``, and the
offsets are sorted. Its runs are ``range(pointers[d], pointers[d + 1])``. Run t repeats the block
``values[t]`` from block row ``starts[t]`` until the next run or the diagonal's end. The runs of a
diagonal are sorted and cover it.
"""

import numpy as np

from fastdiag_kernels.support.compiler import inline, serial

_TILE = 2048  # numbers that stay in the L1 cache while all diagonals pass over them (tuned)


@inline
def first_above(array: np.ndarray, left: int, right: int, key: int) -> int:
    """The index of the first element above `key` in the sorted ``array[left:right]``.

    It is `right` if there is none.
    """
    while left < right:
        middle = (left + right) >> 1
        if array[middle] <= key:
            left = middle + 1
        else:
            right = middle
    return left


@serial
def locate(
    offsets: np.ndarray,
    pointers: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    runs: np.ndarray,
) -> None:
    """Write to ``runs[t]`` the run that holds the block ``(rows[t], cols[t])``.

    That is -1 for a block on no stored diagonal. Costs two binary searches for each block.
    """
    for at in range(len(rows)):
        offset = cols[at] - rows[at]
        d = first_above(offsets, np.int64(0), len(offsets), offset) - 1
        runs[at] = -1
        if d >= 0 and offsets[d] == offset:
            runs[at] = first_above(starts, pointers[d], pointers[d + 1], rows[at]) - 1


@serial
def fill_csr(
    offsets: np.ndarray,
    pointers: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    cuts: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
) -> None:
    """Write the nonzero entries to CSR arrays of the right lengths, with sorted rows.

    `cuts` lists, in order, 0, n and each block row where a run starts or ends. Only the block row
    at a cut is looked up, at one search for each diagonal. Those up to the next cut are shifted
    copies of it, at one step for each entry.
    """
    n, b = cuts[-1], values.shape[1]
    at = indptr[0] = np.int64(0)  # a literal would compile each helper twice
    for cut in range(len(cuts) - 1):
        top, first = cuts[cut], at
        for a in range(b):
            for d in range(len(offsets)):
                if 0 <= top + offsets[d] < n:
                    run = first_above(starts, pointers[d], pointers[d + 1], top) - 1
                    for c in range(b):
                        if values[run, a, c] != 0:
                            indices[at], data[at] = (top + offsets[d]) * b + c, values[run, a, c]
                            at += 1
            indptr[top * b + a + 1] = at
        width, copies = at - first, cuts[cut + 1] - top - 1
        _repeat(indptr[top * b + 1 :], b, copies, width)
        _repeat(indices[first:], width, copies, b)
        _repeat(data[first:], width, copies, 0)
        at += width * copies


@inline
def _repeat(array: np.ndarray, width: int, copies: int, step: int) -> None:
    """Follow ``array[:width]`` with `copies` copies, each `step` more than the one before.

    `array` must have at least ``(copies + 1) * width`` elements.
    """
    done = 1
    while width and done <= copies:
        # Many short rows at a time, so that the loop is long enough for vector registers.
        batch = min(done, copies + 1 - done, _TILE // width + 1)
        target, shift = np.uint64(done * width), done * step
        for at in range(np.uint64(batch * width)):
            array[target + at] = array[at] + shift
        done += batch


@serial
def multiply(
    offsets: np.ndarray,
    pointers: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    n: int,
    vectors: np.ndarray,
    images: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Add block rows `start` to `stop` of the product of the matrix with `vectors` to `images`.

    Both hold m vectors, flat in the layout (n, b, m). Costs m multiply-adds for each entry.
    """
    b = values.shape[1]
    stride = len(vectors) // n
    m, tile = stride // b, _TILE // stride + 1
    for top in range(start, stop, tile):
        for d in range(len(offsets)):
            row, end = max(top, -offsets[d]), min(top + tile, stop, n - offsets[d])
            run = first_above(starts, pointers[d], pointers[d + 1], row) - 1
            while row < end:
                until = min(starts[run + 1], end) if run + 1 < pointers[d + 1] else end
                source = vectors[(row + offsets[d]) * stride :]
                _add_run(values[run], source, images[row * stride :], until - row, m)
                row, run = until, run + 1


@inline
def _add_run(block: np.ndarray, source: np.ndarray, target: np.ndarray, rows: int, m: int) -> None:
    """Add ``block @ source[i]`` to ``target[i]`` for i < `rows`. Both are flat as (rows, b, m)."""
    b = len(block)
    if b == 1:
        value = block[0, 0]
        for at in range(np.uint64(rows * m)):
            target[at] += value * source[at]
        return
    for a in range(b):
        for c in range(b):
            value = block[a, c]
            if value == 0:
                continue
            for column in range(m):
                for at in range(column, rows * b * m, b * m):
                    target[np.uint64(at + a * m)] += value * source[np.uint64(at + c * m)]
