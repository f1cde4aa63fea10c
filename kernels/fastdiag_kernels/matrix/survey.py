"""One pass over a CSR matrix that finds all that intake needs to know."""

import numpy as np

from fastdiag_kernels.support.compiler import inline, serial, wide
from fastdiag_kernels.support.simd import item, prefetch

CLEAN, UNTIDY, NOT_FINITE, OUT_OF_RANGE = range(4)
NO_MIRROR = -1.0
_SHORTEST_RUN, _RUN = 8, 256  # rows


@inline
def _size(value: complex) -> float:
    """As `abs`, which is slow for complex numbers since it guards against overflow."""
    if value.imag == 0:
        return abs(value.real)
    square = value.real * value.real + value.imag * value.imag
    return np.sqrt(square) if 1e-280 < square < 1e280 else abs(value)


@serial
def largest(values: np.ndarray) -> float:
    """The largest magnitude, or NaN if there is one."""
    best, level = 0.0, -1.0
    for value in values:
        if not value.real * value.real + value.imag * value.imag < level:
            size = abs(value)
            if np.isnan(size):
                return size
            best = max(best, size)
            level = best * best if 1e-140 < best < 1e140 else -1.0
    return best


@inline
def _alike(indptr: np.ndarray, indices: np.ndarray, row: int, most: int) -> int:
    """How many rows from this one on have the offsets of the checked row before it."""
    first = wide(item(indptr, row))
    length, rows = first - item(indptr, row - 1), 0
    if not length or not most or item(indptr, row + 1) - first != length:
        return 0
    if item(indices, first) != item(indices, first - length) + 1:
        return 0
    most = min(most, len(indptr) - 2 - item(indices, first - 1))  # so that all stay in range
    while rows < most and item(indptr, row + rows + 1) == first + (rows + 1) * length:
        rows += 1
    differs = False
    for at in range(first, first + rows * length):
        differs |= np.int32(item(indices, at) - item(indices, at - length)) != 1
    at = first
    while differs and item(indices, at) == item(indices, at - length) + 1:
        at += 1
    return (at - first) // length if differs else rows


@inline
def _run(
    csr: tuple,
    row: int,
    rows: int,
    corner: complex,
    mirrored: bool,
    centers: np.ndarray,
    radii: np.ndarray,
) -> int:
    """Gershgorin's discs of rows that are alike, and how many lack `corner`. Negative if an entry
    is 0 or not finite, or if `mirrored` and its mirror is not seen to be its conjugate."""
    indptr, indices, data = csr
    first = np.int64(item(indptr, row))
    length, odd, others = item(indptr, row + 1) - first, False, rows * (corner != 0)
    for k in range(np.uint64(rows)):
        centers[k] = radii[k] = 0.0
    for at in range(first, first + rows * length):
        odd |= not 0 < abs(item(data, at).real) + abs(item(data, at).imag) < 1e290
    for at in range(first, first + length):
        j = np.int64(item(indices, at))
        if j == row:
            others = 0
            for k in range(rows):
                value = item(data, at + k * length)
                centers[np.uint64(k)], others = value.real, others + (value != corner)
                radii[np.uint64(k)] += abs(value.imag)
                odd |= mirrored and value.imag != 0
            continue
        for k in range(rows):
            radii[np.uint64(k)] += _size(item(data, at + k * length))
        if j > row and mirrored:
            place = 0
            for k in range(rows):
                left, right = np.int64(item(indptr, j + k)), np.int64(item(indptr, j + k + 1))
                if left + place >= right or item(indices, left + place) != row + k:
                    place = 0
                    while left + place < right and item(indices, left + place) != row + k:
                        place += 1
                        if place > _RUN:
                            return -1
                    if left + place == right:
                        return -1
                odd |= item(data, left + place) != item(data, at + k * length).conjugate()
    return -1 if odd else others


@serial
def survey(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    start: int,
    stop: int,
    corner: complex,
    marks: np.ndarray,
    hermitian: bool,
) -> tuple[int, int, int, int, int, int, float, float, float, float]:
    """Check rows `start` to `stop`, and set ``marks[n + j - i]`` for each entry (i, j).

    `indptr` must be valid already. Returns a status, the row at fault, the entries that differ
    from the conjugate of their mirror, the entries above the diagonal less those below it, the
    longest row, the rows whose diagonal entry is not `corner`, Gershgorin's two ends, and the sums
    over the rows of those ends.
    Costs one visit per entry and one search per entry above the diagonal, unless the matrix
    is known to be `hermitian`. Rows with the offsets of the row before go by runs.
    """
    n = len(indptr) - 1
    unmatched = balance = longest = varied = 0
    low, high, low_sum, high_sum = np.inf, -np.inf, 0.0, 0.0
    centers, radii, i, careful = np.empty(_RUN), np.empty(_RUN), start, start
    while i < stop:
        center = radius = 0.0
        last, differs, before = -1, corner != 0, balance
        first, end = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        for at in range(first, end):
            j, value = indices[at], data[at]
            if j <= last or j >= n or value == 0:
                status = UNTIDY if 0 <= j < n else OUT_OF_RANGE
                return status, i, 0, 0, 0, 0, low, high, low_sum, high_sum
            last = j
            if not marks[np.uint64(n + j - i)]:  # a blind store would fight over the cache line
                marks[np.uint64(n + j - i)] = True
            if j == i:
                center, differs = value.real, value != corner
                radius += abs(value.imag)
                unmatched += value.imag != 0
                continue
            radius += _size(value)
            balance += 1 if j > i else -1
            if j > i and not unmatched and not hermitian:
                left, right = np.int64(indptr[np.uint64(j)]), np.int64(indptr[np.uint64(j + 1)])
                guess = left + np.int64(end - at) - 1  # where a symmetric stencil has the mirror
                if guess < right and indices[np.uint64(guess)] == i:
                    unmatched += data[np.uint64(guess)] != value.conjugate()
                    continue
                while right - left > 8:
                    middle = (left + right) >> 1
                    left, right = (middle, right) if indices[middle] <= i else (left, middle)
                while left < right and indices[np.uint64(left)] != i:
                    left += 1
                unmatched += left == right or data[np.uint64(left)] != value.conjugate()
        if not abs(center) + radius < np.inf:
            return NOT_FINITE, i, 0, 0, 0, 0, low, high, low_sum, high_sum
        varied += differs
        longest = max(longest, int(indptr[i + 1] - indptr[i]))
        low, high = min(low, center - radius), max(high, center + radius)
        low_sum += center - radius
        high_sum += center + radius
        i += 1
        rows = _alike(indptr, indices, i, min(stop - i, _RUN)) if i >= careful else 0
        if rows < _SHORTEST_RUN:
            careful = max(careful, i + rows + (i >= careful and not rows) * 2)
            continue
        csr, mirrored = (indptr, indices, data), not unmatched and not hermitian
        others = _run(csr, i, rows, corner, mirrored, centers, radii)
        if others < 0:  # something is to be reported, so these rows go one by one
            careful = i + rows
            continue
        for k in range(rows):
            left_end, right_end = (
                item(centers, k) - item(radii, k),
                item(centers, k) + item(radii, k),
            )
            low, high = min(low, left_end), max(high, right_end)
            low_sum, high_sum = low_sum + left_end, high_sum + right_end
        i, varied, balance = i + rows, varied + others, balance + rows * (balance - before)
    return CLEAN, 0, unmatched, balance, longest, varied, low, high, low_sum, high_sum


@serial
def split(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    level: float,
    limit: float,
    mean: np.ndarray,
    skew: np.ndarray,
) -> float:
    """Write the Hermitian part of a sorted matrix, and the magnitudes of the skew part.

    Returns the greatest row sum of those. It is infinite if one of them is above `limit`, or above
    `level` times the roots of the sums of its row and its column. NO_MIRROR says that the pattern
    is not symmetric. Costs two visits per entry.
    """
    n = len(indptr) - 1
    cursors, roots, defect = indptr[:-1].copy(), np.zeros(n), 0.0
    for i in range(n):
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            soon = cursors[np.uint64(indices[min(at + np.uint64(24), np.uint64(len(data) - 1))])]
            prefetch(indices, soon)
            prefetch(data, soon)
            j = np.uint64(indices[at])
            mirror = np.uint64(cursors[j])
            if mirror == indptr[j + np.uint64(1)] or indices[mirror] > i:
                return np.inf if abs(data[at]) > 2 * limit else NO_MIRROR
            if indices[mirror] < i:
                return np.inf if abs(data[mirror]) > 2 * limit else NO_MIRROR
            half, other = data[at] / 2, data[mirror].conjugate() / 2
            mean[at], skew[at] = half + other, abs(half - other)
            cursors[j] += 1
            roots[i] += abs(half + other)
            if skew[at] > limit:
                return np.inf
    roots = np.sqrt(roots)
    for i in range(n):
        total = 0.0
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            total += skew[at]
            if skew[at] > level * roots[i] * roots[np.uint64(indices[at])]:
                return np.inf
        defect = max(defect, total)
    return defect


@serial
def margins(
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
    columns: tuple[np.ndarray, np.ndarray, np.ndarray],
    diagonal: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Merge each row with its column, from sorted CSR and CSC arrays of one matrix.

    Writes the diagonal, and in ``sums[:, i]`` the off-diagonal magnitudes of row i, of column i,
    and of row i of the Hermitian and the skew-Hermitian part. Costs two visits per entry.
    """
    n = len(diagonal)
    for i in range(n):
        a, b = np.int64(rows[0][i]), np.int64(columns[0][i])
        across = down = even = odd = 0.0
        while a < rows[0][i + 1] or b < columns[0][i + 1]:
            j = rows[1][np.uint64(a)] if a < rows[0][i + 1] else n
            k = columns[1][np.uint64(b)] if b < columns[0][i + 1] else n
            entry = rows[2][np.uint64(a)] if j <= k else 0.0
            mirror = columns[2][np.uint64(b)].conjugate() if k <= j else 0.0
            a, b = a + (j <= k), b + (k <= j)
            if min(j, k) == i:
                diagonal[i] = entry
                continue
            across, down = across + _size(entry), down + _size(mirror)
            entry, mirror = 0.5 * entry, 0.5 * mirror
            even, odd = even + _size(entry + mirror), odd + _size(entry - mirror)
        sums[0, i], sums[1, i], sums[2, i], sums[3, i] = across, down, even, odd
