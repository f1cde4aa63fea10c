"""Symbolic factorisation: the assembly tree and its fronts, from a pattern and an ordering alone.

Row j of the Cholesky factor L is nonzero in the columns of its *row subtree*: the paths in the
elimination tree from the earlier neighbours of j up to j (Liu, 1990; Davis, Direct Methods for
Sparse Linear Systems). The same holds with supernodes, groups of consecutive columns that are
stored with one pattern, in place of columns. Each supernode is one *front*, a node of the assembly
tree. A supernode that is too wide is cut into a *chain* of fronts, each the parent of the one
before.

The module also merges small fronts, and serves the numeric passes from the finished tree: it
assigns subtrees to threads, and finds the front that holds an entry.

Fronts are numbered so that children precede parents. `layout.Fronts` describes the arrays.
"""

import numpy as np

from fastdiag_kernels.frontal.layout import Fronts
from fastdiag_kernels.support.compiler import serial
from fastdiag_kernels.support.pointers import fetch_row, pointer
from fastdiag_kernels.support.simd import item


@serial
def traverse_row_subtrees(
    indptr: np.ndarray,
    indices: np.ndarray,
    fronts: Fronts,
    head: np.ndarray,
    cursor: np.ndarray,
    terms: np.ndarray,
    max_work: float,
) -> bool:
    """Build the assembly tree by traversing the row subtree of each row in turn.

    `indptr` and `indices` are a symmetric pattern in CSR form, and ``head[s]`` is the first front
    of the chain of s. The outputs are:

        fronts.parent   The parent of each front. It holds -1 where that is not yet known.
        cursor          The number of rows of each front below its pivots. It starts as 0.
        terms           The length of each row of L, with the full width of its own front.
        fronts.rows     If it is not empty: those rows, sorted, and in `fronts.relative` their
                        positions in the parent. That needs `fronts.ends` from an earlier count.

    Returns False as soon as the Schur complements would take more than `max_work` multiply-adds.
    Costs one visit per entry and per row of a front.
    """
    n, count, storing = len(fronts.order), len(head), len(fronts.rows) > 0
    head_of, marks = np.empty(n, np.int32), np.full(count, -1, np.int32)
    for s in range(count):
        for k in range(fronts.starts[s], fronts.starts[s + 1]):
            head_of[fronts.order[k]] = head[s]
    starts, parent, ends = pointer(fronts.starts, 0), pointer(fronts.parent, 0), fronts.ends
    work = 0.0
    for home in range(count):
        for j in range(starts[home], starts[home + 1]):
            row, length = np.uint64(fronts.order[j]), starts[home + 1] - starts[home]
            marks[home] = j
            fetch_row(indptr, indices, fronts.order, j, n)
            # A row also belongs to all earlier fronts of its own chain. One more path, before
            # those from its neighbours, starts at the head of that chain. The index just before
            # the row stands for that path, and `indices` is never read there.
            first = indptr[row] - 1 if head[home] < home else indptr[row]
            for p in range(first, indptr[row + 1]):
                s = head_of[np.uint64(indices[np.uint64(p)])] if p >= indptr[row] else head[home]
                while s < home and marks[np.uint64(s)] != j:
                    here, width = np.uint64(s), starts[s + 1] - starts[s]
                    if parent[s] < 0:  # s < home < count, so this write is within the array
                        parent[s] = home if head[home] == head[here] else head[home]
                    marks[here] = j  # row j has visited this front
                    length += width
                    s = parent[s]
                    if storing:
                        up, slot = np.uint64(s), np.uint64(ends[here] + cursor[here])
                        position = starts[s + 1] + cursor[up]
                        if marks[up] == j:  # the parent has counted row j already
                            position -= 1
                        fronts.rows[slot] = j
                        fronts.relative[slot] = (j if s == home else position) - starts[s]
                    cursor[here] += 1
                    work += width * cursor[here]
            terms[j] = length
        if work > max_work:
            return False
    return True


@serial
def link_children(parent: np.ndarray, child: np.ndarray, sibling: np.ndarray) -> None:
    """Fill in each front's last child and its previous sibling, or -1. `child` starts as -1."""
    for s in range(len(parent)):
        sibling[s] = -1
        if parent[s] >= 0:
            sibling[s], child[parent[s]] = child[parent[s]], s


@serial
def amalgamate(
    widths: np.ndarray, below: np.ndarray, parent: np.ndarray, overhead: float, first: np.ndarray
) -> np.ndarray:
    """Relaxed supernode amalgamation (Ashcraft and Grimes, 1989), with a postorder of the result.

    Front s has ``widths[s]`` pivots and ``below[s]`` further rows. It joins its parent if the
    arithmetic on the zeros that this adds costs less than a front of its own: `overhead`
    multiply-adds, and the extend-add of its update matrix. The weights 40 and 5 are tuned.

    ``first[s]`` gets the position of the pivots of s in a new order, in which each subtree is
    contiguous. Returns a mask of the old fronts that come first in a new one. Costs two passes over
    the fronts.
    """
    count = len(parent)
    merged, sizes, joins = widths.copy(), widths.copy(), np.zeros(count, np.bool_)
    for s in range(count):
        up = parent[s]
        if up >= 0:
            w, b, m = float(merged[s]), float(below[s]), float(merged[up] + below[up])
            # Its w columns grow from b to m rows below, which adds about w (m - b) (m + b + w) / 2
            # multiply-adds. Storing the w (m - b) zeros counts too. An extend-add grows like b^2.
            if w * (m - b) * (m + b + w + 40) / 2 < overhead + 5 * b * b:
                joins[s] = True
                merged[up] += merged[s]
            sizes[up] += sizes[s]
    # The new order is filled from its end. The `leader` of a new front is its topmost old one, and
    # has one cursor for its pivots, and one for the subtrees before them.
    leader = np.arange(count)
    pivots_end, subtrees_end = np.empty(count, np.int64), np.empty(count, np.int64)
    opens, end = np.zeros(count, np.bool_), widths.sum()
    for s in range(count - 1, -1, -1):
        if joins[s]:
            leader[s] = leader[parent[s]]
        elif parent[s] < 0:
            pivots_end[s], end = end, end - sizes[s]
        else:
            pivots_end[s] = subtrees_end[leader[parent[s]]]
            subtrees_end[leader[parent[s]]] -= sizes[s]
        if not joins[s]:
            subtrees_end[s] = pivots_end[s] - merged[s]
        pivots_end[leader[s]] -= widths[s]
        merged[leader[s]] -= widths[s]
        first[s], opens[s] = pivots_end[leader[s]], merged[leader[s]] == 0
    return opens


@serial
def assign_jobs(
    parent: np.ndarray, work: np.ndarray, share: float, large: float, longest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Partition the tree into jobs for threads. Returns each front's job, and each job's level.

    Level 0 has whole subtrees, packed into jobs of up to `share` work. They run first. Above them a
    front with `large` work is a job alone. Any other front joins the job of its child, if just one
    child lies above level 0 and that job has less than `longest` work. A job's level exceeds those
    of the jobs that it waits for. Costs three passes over the fronts.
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
    # Of a front's children above level 0: the job of the only one or -1, and the highest level.
    child_job, child_level = np.full(count, -1), np.zeros(count, np.int64)
    loads = np.zeros(count + 1)
    for s in range(count):
        if job[s] >= 0:
            continue
        if child_job[s] >= 0 and work[s] < large and loads[child_job[s]] < longest:
            job[s] = child_job[s]
        else:
            job[s], level[jobs], jobs = jobs, child_level[s] + 1, jobs + 1
        # A large front counts as a full job, so that no other joins it.
        loads[job[s]] += work[s] + longest if work[s] >= large else work[s]
        up = parent[s]
        if up >= 0:
            child_job[up] = -1 if child_level[up] else job[s]
            child_level[up] = max(child_level[up], level[job[s]])
    return job, level[:jobs]


@serial
def locate(
    fronts: Fronts, rows: np.ndarray, cols: np.ndarray, ends: np.ndarray, located: np.ndarray
) -> None:
    """Find entries (rows[p], cols[p]) in the fronts, and sort them by front with a counting sort.

    An entry belongs to the front that eliminates the earlier of its row and its column. Those of
    front s are ``located[ends[s]:ends[s + 1]]``, and `ends` starts as zeros. A row of `located`
    holds p, and the row and the column within the front, or -1 for one that the front lacks. Costs
    three visits to each entry, and one to each row of a front.
    """
    # `local` maps a position in the order first to its front, and later to its row in one front.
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
        located[at, 0], located[at, 1], located[at, 2] = p, i, j
        cursors[front] += 1
    for k in range(len(local)):
        local[k] = -1
    for s in range(len(ends) - 1):
        if ends[s] == ends[s + 1]:
            continue
        first, width, below = starts[s], starts[s + 1] - starts[s], fronts.ends[s]
        height = width + fronts.ends[s + 1] - below
        for k in range(height):
            local[np.uint64(first + k if k < width else item(fronts.rows, below + k - width))] = k
        for p in range(np.uint64(ends[s]), np.uint64(ends[s + 1])):
            located[p, 1], located[p, 2] = item(local, located[p, 1]), item(local, located[p, 2])
        for k in range(width, height):  # the pivots need no reset, as no later front asks for them
            local[np.uint64(item(fronts.rows, below + k - width))] = -1
