"""The tree of fronts for an order of the rows, from a symmetric pattern alone."""

import numpy as np

from fastdiag_kernels.frontal.layout import Fronts
from fastdiag_kernels.support.compiler import serial
from fastdiag_kernels.support.pointers import fetch_row, pointer
from fastdiag_kernels.support.simd import item


@serial
def climb(
    indptr: np.ndarray,
    indices: np.ndarray,
    fronts: Fronts,
    head: np.ndarray,
    cursor: np.ndarray,
    terms: np.ndarray,
    most_work: float,
) -> bool:
    """Add each row to the fronts on the paths from its earlier neighbours up to its own.

    `head` is the first front of each one's chain, and `cursor` counts the rows that each gets.
    They come sorted. Finds the parents, and in `terms` the length of each row of L. The rows are
    stored if `fronts` has room for them. Gives up, with False, once elimination would take more
    than `most_work` multiply-adds. Costs one visit per entry and per row of a front.
    """
    n, count, storing = len(fronts.order), len(head), len(fronts.rows) > 0
    entry, marks = np.empty(n, np.int32), np.full(count, -1, np.int32)
    for s in range(count):
        for k in range(fronts.starts[s], fronts.starts[s + 1]):
            entry[fronts.order[k]] = head[s]
    starts, parent, ends = pointer(fronts.starts, 0), pointer(fronts.parent, 0), fronts.ends
    work = 0.0
    for own in range(count):
        for j in range(starts[own], starts[own + 1]):
            row, length = np.uint64(fronts.order[j]), starts[own + 1] - starts[own]
            marks[own] = j
            fetch_row(indptr, indices, fronts.order, j, n)
            for p in range(indptr[row] - (head[own] < own), indptr[row + 1]):
                s = entry[np.uint64(indices[np.uint64(p)])] if p >= indptr[row] else head[own]
                while s < own and marks[np.uint64(s)] != j:
                    here, width = np.uint64(s), starts[s + 1] - starts[s]
                    if parent[s] < 0:
                        parent[s] = own if head[own] == head[here] else head[own]
                    marks[here], s, length = j, parent[s], length + width
                    if storing:
                        up, slot = np.uint64(s), np.uint64(ends[here] + cursor[here])
                        below = starts[s + 1] + cursor[up] - (marks[up] == j)
                        fronts.rows[slot] = j
                        fronts.relative[slot] = (j if s == own else below) - starts[s]
                    cursor[here] += 1
                    work += width * cursor[here]
            terms[j] = length
        if work > most_work:
            return False
    return True


@serial
def link(parent: np.ndarray, child: np.ndarray, sibling: np.ndarray) -> None:
    """Fill in each front's last child and its previous sibling. `child` starts as -1."""
    for s in range(len(parent)):
        sibling[s] = -1
        if parent[s] >= 0:
            sibling[s], child[parent[s]] = child[parent[s]], s


@serial
def amalgamate(
    widths: np.ndarray, below: np.ndarray, parent: np.ndarray, overhead: float, first: np.ndarray
) -> np.ndarray:
    """Merge a front into its parent where the zeros cost less than a front of its own.

    `overhead` is a front's cost in multiply-adds. Writes in `first` where each old front's rows go
    in a new order, which keeps subtrees together. Returns which old fronts start a new one.
    """
    count = len(parent)
    merged, sizes, joins = widths.copy(), widths.copy(), np.zeros(count, np.bool_)
    for s in range(count):
        up = parent[s]
        if up >= 0:
            w, b, longer = float(merged[s]), float(below[s]), float(merged[up] + below[up])
            if w * (longer - b) * (longer + b + w + 40) / 2 < overhead + 5 * b * b:
                joins[s] = True
                merged[up] += merged[s]
            sizes[up] += sizes[s]
    # Each new front has a cursor for its own rows, and one for the subtrees before them.
    leader, own, subtrees = np.arange(count), np.empty(count, np.int64), np.empty(count, np.int64)
    opens, end = np.zeros(count, np.bool_), widths.sum()
    for s in range(count - 1, -1, -1):
        if joins[s]:
            leader[s] = leader[parent[s]]
        elif parent[s] < 0:
            own[s], end = end, end - sizes[s]
        else:
            own[s] = subtrees[leader[parent[s]]]
            subtrees[leader[parent[s]]] -= sizes[s]
        if not joins[s]:
            subtrees[s] = own[s] - merged[s]
        own[leader[s]] -= widths[s]
        merged[leader[s]] -= widths[s]
        first[s], opens[s] = own[leader[s]], merged[leader[s]] == 0
    return opens


@serial
def assign(
    parent: np.ndarray, work: np.ndarray, share: float, large: float, longest: float
) -> tuple[np.ndarray, np.ndarray]:
    """A job for each front, and a level for each job, which is above those that it waits for.

    Level 0 has whole subtrees, up to `share` of work in a job. Above it, a front with `large`
    work is a job, and other fronts follow their only child there for up to `longest`.
    """
    count = len(parent)
    total, job, level = work.copy(), np.full(count, -1), np.zeros(count + 1, np.int64)
    for s in range(count):
        if parent[s] >= 0:
            total[parent[s]] += total[s]
    jobs, load = 0, np.inf
    for s in range(count - 1, -1, -1):
        if parent[s] >= 0 and job[parent[s]] >= 0:
            job[s] = job[parent[s]]
        elif total[s] <= share:
            if load + total[s] > share:
                jobs, load = jobs + 1, 0.0
            job[s], load = jobs - 1, load + total[s]
    feeder, floor, loads = np.full(count, -1), np.zeros(count, np.int64), np.zeros(count + 1)
    for s in range(count):
        if job[s] >= 0:
            continue
        if feeder[s] >= 0 and work[s] < large and loads[feeder[s]] < longest:
            job[s] = feeder[s]
        else:
            job[s], level[jobs], jobs = jobs, floor[s] + 1, jobs + 1
        loads[job[s]] += work[s] + longest * (work[s] >= large)
        up = parent[s]
        if up >= 0:
            feeder[up] = -1 if floor[up] else job[s]
            floor[up] = max(floor[up], level[job[s]])
    return job, level[:jobs]


@serial
def locate(
    fronts: Fronts, rows: np.ndarray, cols: np.ndarray, ends: np.ndarray, found: np.ndarray
) -> None:
    """Sort the entries by their fronts: those of front s are ``found[ends[s]:ends[s + 1]]``.

    Each gets its number in the list, and its row and column in the front, or -1 where it has none.
    `ends` holds zeros. Costs three visits to each entry, and one to each row of a front.
    """
    starts, place, local = fronts.starts, fronts.place, np.empty_like(fronts.place)
    for s in range(len(ends) - 1):
        for k in range(starts[s], starts[s + 1]):
            local[np.uint64(k)] = s
    for p in range(np.uint64(len(rows))):
        ends[item(local, min(item(place, rows[p]), item(place, cols[p]))) + 1] += 1
    for s in range(len(ends) - 1):
        ends[s + 1] += ends[s]
    cursors = ends.copy()
    for p in range(np.uint64(len(rows))):
        i, j = item(place, rows[p]), item(place, cols[p])
        front = np.uint64(item(local, min(i, j)))
        at = np.uint64(cursors[front])
        found[at, 0], found[at, 1], found[at, 2] = p, i, j
        cursors[front] += 1
    for k in range(len(local)):
        local[k] = -1
    for s in range(len(ends) - 1):
        first, width, below = starts[s], starts[s + 1] - starts[s], fronts.ends[s]
        height = (width + fronts.ends[s + 1] - below) * (ends[s] < ends[s + 1])
        for k in range(height):
            local[np.uint64(first + k if k < width else item(fronts.rows, below + k - width))] = k
        for p in range(np.uint64(ends[s]), np.uint64(ends[s + 1])):
            found[p, 1], found[p, 2] = item(local, found[p, 1]), item(local, found[p, 2])
        for k in range(width, height):
            local[np.uint64(item(fronts.rows, below + k - width))] = -1
