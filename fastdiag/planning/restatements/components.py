"""Split A into components: f of a block diagonal matrix is f of each block.

The diagonal blocks of a block triangular matrix decide the diagonal of f(A) in the same way.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastdiag.candidates import Restatement
from fastdiag.candidates.records import ONE_PLANNING
from fastdiag.core import EPS, Staged, Unsuitable
from fastdiag.core.csr import from_arrays, row_indices, with_data
from fastdiag.matrix.base import Matrix
from fastdiag.matrix.stored import derived_matrix, stored_matrix
from fastdiag.quantities import Kind, Need, Outcome, Problem
from fastdiag.quantities.entries import EntryList
from fastdiag.quantities.products import Products
from fastdiag.runtime import cost

# These are tuned.
_RETURN = 20  # times the cost of a search for components, which mostly finds just one
_GROUP = 96  # rows of small components that go together


def _worth_a_search(problem: Problem) -> float:
    matrix, options = problem.matrix, problem.options
    if (
        not matrix.stored
        or options.is_forced
        or options.degree is not None
        or options.samples is not None
    ):
        raise Unsuitable("it needs a stored matrix, and a free choice of methods")
    return ONE_PLANNING + _RETURN * cost(calls=100, search=5 * (matrix.nnz + matrix.n))


def _handicap(share: float) -> float:
    """A split that leaves nearly all in one part must save much, or it is not worth planning."""
    return 4.0 if share > 0.7 else 1.25


def strongly_connected(problem: Problem) -> Staged[Restatement]:
    """A without the entries between its strongly connected components."""
    matrix, functions = problem.matrix, problem.functions
    if not all(f.poles or not f.singular_points() for f in functions):
        raise Unsuitable("at a branch point, the entries between blocks decide whether f(A) exists")
    yield _worth_a_search(problem)
    csr, (count, labels) = matrix.csr, matrix.pattern.components
    if count == 1 or (inside := labels[row_indices(csr)] == labels[csr.indices]).all():
        raise Unsuitable("no entry joins two components")
    yield _handicap(inside.mean()) * _worth_a_search(problem)
    blocks = derived_matrix(matrix, lambda: with_data(csr, csr.data * inside))
    return Restatement.alike(problem.about(blocks))._replace(handicap=_handicap(inside.mean()))


def connected(problem: Problem) -> Staged[Restatement]:
    """One part for each large component, for each group of small ones, and for all single rows."""
    yield (bound := _worth_a_search(problem))
    matrix, need = problem.matrix, problem.need
    labels = matrix.pattern.weak_components[1]
    sizes = np.bincount(labels)
    order = np.argsort(-sizes, kind="stable")
    starts = np.where(
        sizes[order] > 1, np.cumsum(sizes[order]) - sizes[order], 2 * matrix.n + _GROUP
    )
    group = np.empty(len(sizes), np.int64)
    group[order] = np.unique(starts // _GROUP, return_inverse=True)[1]
    if not group.any():
        raise Unsuitable("A has only one large component")
    yield _handicap(sizes.max() / matrix.n) * max(ONE_PLANNING * (group.max() + 1), bound)
    matrix.memory.reserve(
        "the components of A", 2 * matrix.nbytes + 64 * need.size(), matrix.nbytes
    )
    blocks = _Blocks(matrix, group[labels])
    pieces = [(block, *piece) for block, piece in zip(blocks, blocks.needs(need), strict=True)]
    # The parts of a trace may cancel, so only a second attempt is sure to meet the tolerance.
    guessed, summed = problem.known_scale is None, need.kind is Kind.TRACE
    parts, places = [], []
    for block, make, where in pieces:
        rtol = 0.9 * problem.options.rtol if guessed or need.relative else 0.0
        share = (block.n / matrix.n + 1 / len(pieces)) / (20 if guessed else 2) if summed else 1
        atol = share * float(problem.tolerance.min())
        parts.append(problem.about(block, make(block), rtol=rtol, atol=atol))
        places.append(where)
    combine = partial(_combined, need, places, guessed)
    memory, handicap = (
        32.0 * len(problem.functions) * need.size(),
        _handicap(sizes.max() / matrix.n),
    )
    return Restatement(parts, combine, memory, handicap, optional=True)


def _members(labels: np.ndarray, count: int) -> list[np.ndarray]:
    """For each label below `count`, the sorted indices that have it."""
    ends = np.cumsum(np.bincount(labels, minlength=count))[:count]
    return np.split(np.argsort(labels, kind="stable"), ends)[:count]


class _Blocks:
    """The principal submatrices on the rows that share a label, which no entry leaves."""

    def __init__(self, matrix: Matrix, labels: np.ndarray) -> None:
        self._matrix, self._labels = matrix, labels
        self._rows, self._local = _members(labels, labels.max() + 1), np.empty(matrix.n, np.int64)
        for rows in self._rows:
            self._local[rows] = np.arange(len(rows))

    def __iter__(self) -> Iterator[Matrix]:
        for rows in self._rows:
            wide = self._matrix.csr[rows]
            block = stored_matrix(
                from_arrays(wide.data, self._local[wide.indices], wide.indptr), self._matrix.memory
            )
            block.defect, block.eps = block.defect + self._matrix.defect, self._matrix.eps
            yield block

    def needs(self, need: Need) -> Iterator[tuple[Any, np.ndarray]]:
        """For each block, a function that makes its need, and the places of its values."""
        if need.kind is Kind.ENTRIES:
            count, own = len(self._rows), self._labels[need.rows]
            for at in _members(np.where(own == self._labels[need.cols], own, count), count):
                yield (
                    partial(
                        EntryList, rows=self._local[need.rows[at]], cols=self._local[need.cols[at]]
                    ),
                    at,
                )
        elif need.kind is Kind.PRODUCTS:
            yield from ((partial(Products, b=need.vectors[rows]), rows) for rows in self._rows)
        else:
            yield from ((type(need), rows) for rows in self._rows)


def _combined(
    need: Need, places: list[np.ndarray], guessed: bool, outcomes: list[Outcome]
) -> Outcome:
    values, errors = [one.value for one in outcomes], np.array([one.error for one in outcomes])
    value, error, each = values[0], errors.max(axis=0), None
    back = np.argsort(np.concatenate(places))
    if need.kind is Kind.TRACE:
        value = np.sum(values, axis=0)
        error = errors.sum(axis=0) + len(values) * EPS * np.abs(values).sum(axis=0)
    elif need.kind is Kind.WHOLE:
        whole = sp.csr_array(sp.block_diag([one[0] for one in values]))[back]
        value = [from_arrays(whole.data, np.concatenate(places)[whole.indices], whole.indptr)]
    else:
        joined, length = np.concatenate(values, axis=1), len(need.rows) or need.n
        value = np.zeros((len(joined), length, *joined.shape[2:]), joined.dtype)
        value[:, np.concatenate(places)] = joined
    if need.relative:
        own = (one.error if one.entry_errors is None else one.entry_errors for one in outcomes)
        each = np.concatenate(
            [np.broadcast_to(one, len(rows)) for one, rows in zip(own, places, strict=True)]
        )[back]
    return Outcome.of_parts(outcomes, value, error).but(improvable=guessed, entry_errors=each)
