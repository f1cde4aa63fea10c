"""The approximate minimum degree order of Amestoy, Davis and Duff, on a quotient graph.

An eliminated row becomes an *element*: the clique of its neighbours. A row's list holds its
elements and then the rows that no element covers. Rows with equal lists merge into one.
"""

from typing import NamedTuple

import numpy as np

from fastdiag_kernels.support.compiler import helper, inline, serial, wide
from fastdiag_kernels.support.pointers import pointer


class Quotient(NamedTuple):
    """The state between calls. All but the first three have an item for each row.

    `counters` has the used length of `lists`, the rows eliminated, the least degree, and the stamp.
    The `weight` of a row is how many it stands for, and 0 once it is gone. The `degree` of an
    element is its weight. Its `stamp` is 0 once it is absorbed. `heads`, `after` and `before` link
    the rows of each degree. `owner` gets the row that each one leaves with, and `rank` gets when.
    """

    counters: np.ndarray
    lists: np.ndarray
    heads: np.ndarray
    first: np.ndarray
    stamp: np.ndarray
    length: np.ndarray
    elements: np.ndarray
    weight: np.ndarray
    degree: np.ndarray
    after: np.ndarray
    before: np.ndarray
    buckets: np.ndarray
    owner: np.ndarray
    rank: np.ndarray


@inline
def _enlist(q: Quotient, i: int) -> None:
    head = q.heads[q.degree[i]]
    q.after[i], q.before[i], q.heads[q.degree[i]] = head, -1, i
    if head >= 0:
        q.before[head] = i
    q.counters[2] = min(q.counters[2], q.degree[i])


@inline
def _delist(q: Quotient, i: int) -> None:
    if q.after[i] >= 0:
        q.before[q.after[i]] = q.before[i]
    if q.before[i] >= 0:
        q.after[q.before[i]] = q.after[i]
    else:
        q.heads[q.degree[i]] = q.after[i]


@serial
def begin(indptr: np.ndarray, indices: np.ndarray, q: Quotient) -> None:
    """List the neighbours of the rows whose weight is 1. The others are left out."""
    used = 0
    for i in range(len(q.weight) - 1, -1, -1):
        q.first[i] = used
        if q.weight[i]:
            for p in range(indptr[i], indptr[i + 1]):
                if indices[p] != i and q.weight[indices[p]]:
                    q.lists[used], used = indices[p], used + 1
            q.length[i] = q.degree[i] = used - q.first[i]
            _enlist(q, i)
    q.counters[0] = used


@helper
def _compact(q: Quotient) -> None:
    """Close the gaps in `lists`. Meanwhile a live list's first item names its row."""
    for i in range(len(q.first)):
        if q.length[i]:
            start = q.first[i]
            q.first[i], q.lists[start] = q.lists[start], -1 - i
    used = 0
    for p in range(q.counters[0]):
        i = -1 - q.lists[p]
        if i >= 0:
            q.lists[p], q.first[i] = q.first[i], used
            for k in range(q.length[i]):
                q.lists[used + k] = q.lists[p + k]
            used += q.length[i]
    q.counters[0] = used


@inline
def _form_element(q: Quotient, pivot: int) -> None:
    """List the pivot's neighbours, and mark them by a negative weight."""
    end, total, weight = q.counters[0], 0, pointer(q.weight, 0)
    for k in range(q.elements[pivot] + 1):
        own = k == q.elements[pivot]
        source = pivot if own else wide(q.lists[q.first[pivot] + k])
        members = pointer(q.lists, q.first[source])
        for p in range(k * own, q.length[source]):
            i = wide(members[p])
            if weight[i] > 0:
                q.lists[end], end, total, weight[i] = i, end + 1, total + weight[i], -weight[i]
                _delist(q, i)
        q.length[source] = q.stamp[source] = 0
    q.first[pivot], q.length[pivot] = q.counters[0], end - q.counters[0]
    q.counters[0], q.degree[pivot] = end, total


@inline
def _update_row(q: Quotient, pivot: int, i: int, now: int) -> tuple[int, int]:
    """Prune a neighbour's list. Returns its degree outside the new element, and a hash."""
    items, stamp, weight = pointer(q.lists, q.first[i]), pointer(q.stamp, 0), pointer(q.weight, 0)
    kept = outside = code = 0
    for p in range(q.elements[i]):
        e = items[p]
        if stamp[e] > now:
            items[kept], kept, outside, code = e, kept + 1, outside + stamp[e] - now, code + e
        else:
            stamp[e] = q.length[e] = 0
    elements = kept
    for p in range(q.elements[i], q.length[i]):
        j = items[p]
        if weight[j] > 0:
            items[kept], kept, outside, code = j, kept + 1, outside + weight[j], code + j
    items[kept] = items[elements]  # the pivot or one of its elements has left room
    items[elements] = pivot
    q.elements[i], q.length[i] = elements + 1, kept + 1
    return outside, code % len(q.buckets)


@inline
def _merge_twins(q: Quotient, i: int, now: int) -> int:
    """Merge the equal rows in the bucket that starts with i. Returns the next free stamp."""
    stamp = pointer(q.stamp, 0)
    while i >= 0 and q.after[i] >= 0:
        if q.weight[i]:
            for p in range(q.length[i]):
                stamp[q.lists[q.first[i] + p]] = now
            j = q.after[i]
            while j >= 0:
                if q.weight[j] and q.length[j] == q.length[i]:
                    p, items = 0, pointer(q.lists, q.first[j])
                    while p < q.length[j] and stamp[items[p]] == now:
                        p += 1
                    if p == q.length[j]:
                        q.weight[i] += q.weight[j]
                        q.owner[j], q.weight[j], q.length[j] = i, 0, 0
                j = q.after[j]
            now += 1
        i = wide(q.after[i])
    return now


@serial
def advance(q: Quotient, total: int, steps: int) -> float:
    """Eliminate for about so many steps, or until `total` rows are gone.

    Returns the multiply-adds of the new fronts.
    """
    work, stamp, weight = 0.0, pointer(q.stamp, 0), pointer(q.weight, 0)
    while q.counters[1] < total and steps > 0:
        while q.heads[q.counters[2]] < 0:
            q.counters[2] += 1
        pivot = wide(q.heads[q.counters[2]])
        _delist(q, pivot)
        if q.counters[0] + total > len(q.lists):
            _compact(q)
        width, weight[pivot], q.rank[pivot] = wide(weight[pivot]), 0, q.counters[1]
        _form_element(q, pivot)
        members, size, now = pointer(q.lists, q.first[pivot]), q.length[pivot], q.counters[3]
        for k in range(size):  # each element's weight outside the new one, as its stamp less `now`
            i = members[k]
            items, steps = pointer(q.lists, q.first[i]), steps - q.length[i] - 10
            for p in range(q.elements[i]):
                e = items[p]
                if stamp[e]:
                    fresh = now + q.degree[np.uint64(e)]
                    stamp[e] = (stamp[e] if stamp[e] >= now else fresh) + weight[i]
        for k in range(size):
            i = wide(members[k])
            outside, code = _update_row(q, pivot, i, now)
            if outside:
                q.degree[i], q.before[i] = min(q.degree[i], outside), code
                q.after[i], q.buckets[code] = q.buckets[code], i
            else:
                width, q.degree[pivot] = width - weight[i], q.degree[pivot] + weight[i]
                q.owner[i], weight[i], q.length[i] = pivot, 0, 0
        now += total + 1
        stamp[pivot] = 1
        for k in range(size):
            i = wide(members[k])
            if weight[i]:
                now = _merge_twins(q, wide(q.buckets[q.before[i]]), now)
                q.buckets[q.before[i]] = -1
        q.counters[1], q.counters[3], q.length[pivot] = q.counters[1] + width, now, 0
        for k in range(size):
            i = wide(members[k])
            if weight[i]:
                most = min(q.degree[i] + q.degree[pivot], total - q.counters[1])
                q.degree[i], weight[i] = most + weight[i], -weight[i]
                _enlist(q, i)
                members[q.length[pivot]] = i
                q.length[pivot] += 1
        w, b = float(width), float(q.degree[pivot])
        work += w * (w * w / 3 + w * b + b * b) / 2
    return work


@serial
def ranks(q: Quotient) -> None:
    """Give each row the rank of the pivot that it left with."""
    for i in range(len(q.owner)):
        pivot = i
        while q.owner[pivot] != pivot:
            q.owner[pivot] = q.owner[q.owner[pivot]]
            pivot = q.owner[pivot]
        q.rank[i] = q.rank[pivot]
