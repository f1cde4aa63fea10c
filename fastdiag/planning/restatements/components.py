"""Split A into components: f of a block diagonal matrix is f of each block.

The diagonal blocks of a block triangular matrix decide the diagonal of f(A) in the same way.

Both splits are *restatements*: they turn the problem into others, its parts, and combine the
results. The *need* is what is computed, such as the trace or some entries, and the *scale* is the
size of the answer. Before each costly step the two generators yield a lower bound on their work, so
that the planner can drop them for a cheaper method.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from fastdiag.candidates import ONE_PLANNING, Restatement
from fastdiag.core import EPS, Staged, Unsuitable
from fastdiag.core.csr import from_arrays, row_indices, with_data
from fastdiag.matrix.base import Matrix
from fastdiag.matrix.stored import derived_matrix, stored_matrix
from fastdiag.quantities import EntryList, Kind, Need, Outcome, Problem, Products
from fastdiag.runtime import cost

# These are tuned.
# Most matrices have one component, and the search for more is then wasted. So it runs only if all
# other methods cost at least this many times as much as the search.
_RETURN = 20
_GROUP = 96  # small components are grouped into parts of about this many rows


def _search_threshold(problem: Problem) -> float:
    """The work that other methods must exceed before a search for components is worthwhile."""
    matrix, options = problem.matrix, problem.options
    fixed = options.is_forced or options.degree is not None or options.samples is not None
    if fixed or not matrix.stored:
        raise Unsuitable("it needs a stored matrix, and a free choice of methods")
    return ONE_PLANNING + _RETURN * cost(calls=100, search=5 * (matrix.nnz + matrix.n))


def _handicap(share: float) -> float:
    """The penalty factor on the work of a split, when it is compared with other methods.

    It is high if one part keeps a large `share` of A, since little is then saved. It is tuned.
    """
    return 4.0 if share > 0.7 else 1.25


def strongly_connected(problem: Problem) -> Staged[Restatement]:
    """Restate a trace or a diagonal for A without the entries between its strong components."""
    matrix, functions = problem.matrix, problem.functions
    if not all(f.poles or not f.singular_points() for f in functions):
        raise Unsuitable("at a branch point, the entries between blocks decide whether f(A) exists")
    yield _search_threshold(problem)
    csr, (count, labels) = matrix.csr, matrix.pattern.components
    if count == 1 or (inside := labels[row_indices(csr)] == labels[csr.indices]).all():
        raise Unsuitable("no entry joins two components")
    yield _handicap(inside.mean()) * _search_threshold(problem)
    blocks = derived_matrix(matrix, lambda: with_data(csr, csr.data * inside))
    return Restatement.alike(problem.about(blocks))._replace(handicap=_handicap(inside.mean()))


def connected(problem: Problem) -> Staged[Restatement]:
    """One part for each large component, for each group of small ones, and for all single rows."""
    yield (bound := _search_threshold(problem))
    matrix, need = problem.matrix, problem.need
    labels = matrix.pattern.weak_components[1]
    sizes = np.bincount(labels)
    order = np.argsort(-sizes, kind="stable")
    # Components, largest first, share a group if they start in the same `_GROUP` rows.
    ranked = sizes[order]
    starts = np.where(ranked > 1, np.cumsum(ranked) - ranked, 2 * matrix.n + _GROUP)
    group = np.empty(len(sizes), np.int64)
    group[order] = np.unique(starts // _GROUP, return_inverse=True)[1]
    if not group.any():
        raise Unsuitable("A has only one large component")
    yield _handicap(sizes.max() / matrix.n) * max(ONE_PLANNING * (group.max() + 1), bound)
    size = 2 * matrix.nbytes + 64 * need.size()
    matrix.memory.reserve("the components of A", size, matrix.nbytes)
    blocks = _Blocks(matrix, group[labels])
    pieces = [(block, *piece) for block, piece in zip(blocks, blocks.needs(need), strict=True)]
    # The errors of a trace add up, so its blocks share the absolute tolerance: half by their rows,
    # and half equally. Any other need has the largest error of a block, so each gets all of it.
    # While the scale is only guessed, a block may also stop at 0.9 rtol relative to its own value,
    # and the shares of a trace sum to a tenth, in case the guess is high. The parts of a trace may
    # cancel, so only a second attempt, which knows the scale, is sure to meet the tolerance.
    guessed, summed = problem.known_scale is None, need.kind is Kind.TRACE
    parts, places = [], []
    for block, make, where in pieces:
        rtol = 0.9 * problem.options.rtol if guessed or need.relative else 0.0
        share = (block.n / matrix.n + 1 / len(pieces)) / (20 if guessed else 2) if summed else 1
        atol = share * float(problem.tolerance.min())
        parts.append(problem.about(block, make(block), rtol=rtol, atol=atol))
        places.append(where)
    combine = partial(_combined, need, places, guessed)
    memory = 32.0 * len(problem.functions) * need.size()
    handicap = _handicap(sizes.max() / matrix.n)
    return Restatement(parts, combine, memory, handicap, optional=True)


def _members(labels: np.ndarray, count: int) -> list[np.ndarray]:
    """For each label below `count`, the sorted indices that have it."""
    ends = np.cumsum(np.bincount(labels, minlength=count))[:count]
    return np.split(np.argsort(labels, kind="stable"), ends)[:count]


class _Blocks:
    """The diagonal blocks of A, one for each label. No entry joins rows of different labels."""

    def __init__(self, matrix: Matrix, labels: np.ndarray) -> None:
        self._matrix, self._labels = matrix, labels
        self._rows, self._local = _members(labels, labels.max() + 1), np.empty(matrix.n, np.int64)
        for rows in self._rows:
            self._local[rows] = np.arange(len(rows))

    def __iter__(self) -> Iterator[Matrix]:
        for rows in self._rows:
            wide = self._matrix.csr[rows]
            csr = from_arrays(wide.data, self._local[wide.indices], wide.indptr)
            block = stored_matrix(csr, self._matrix.memory)
            # `defect` is the norm of a perturbation of A that error bounds must allow for.
            block.defect, block.eps = block.defect + self._matrix.defect, self._matrix.eps
            yield block

    def needs(self, need: Need) -> Iterator[tuple[Callable[[Matrix], Need], np.ndarray]]:
        """For each block, a function that makes its need, and the places of its values."""
        if need.kind is Kind.ENTRIES:
            count, labels = len(self._rows), self._labels[need.rows]
            for at in _members(np.where(labels == self._labels[need.cols], labels, count), count):
                rows, cols = self._local[need.rows[at]], self._local[need.cols[at]]
                yield partial(EntryList, rows=rows, cols=cols), at
        elif need.kind is Kind.PRODUCTS:
            yield from ((partial(Products, b=need.vectors[rows]), rows) for rows in self._rows)
        else:
            yield from ((type(need), rows) for rows in self._rows)


def _combined(
    need: Need, places: list[np.ndarray], guessed: bool, outcomes: list[Outcome]
) -> Outcome:
    """The outcome for A from those for its blocks, whose values go to these `places`.

    The errors of a trace add up, with the rounding of the sum. Any other need takes the largest.
    """
    values, errors = [part.value for part in outcomes], np.array([part.error for part in outcomes])
    value, error, entry_errors = values[0], errors.max(axis=0), None
    inverse = np.argsort(np.concatenate(places))
    if need.kind is Kind.TRACE:
        value = np.sum(values, axis=0)
        error = errors.sum(axis=0) + len(values) * EPS * np.abs(values).sum(axis=0)
    elif need.kind is Kind.WHOLE:
        whole = sp.csr_array(sp.block_diag([part[0] for part in values]))[inverse]
        value = [from_arrays(whole.data, np.concatenate(places)[whole.indices], whole.indptr)]
    else:
        joined, length = np.concatenate(values, axis=1), len(need.rows) or need.n
        value = np.zeros((len(joined), length, *joined.shape[2:]), joined.dtype)
        value[:, np.concatenate(places)] = joined
    if need.relative:
        parts = (o.error if o.entry_errors is None else o.entry_errors for o in outcomes)
        sized = [np.broadcast_to(e, len(rows)) for e, rows in zip(parts, places, strict=True)]
        entry_errors = np.concatenate(sized)[inverse]
    combined = Outcome.of_parts(outcomes, value, error)
    return combined.but(improvable=guessed, entry_errors=entry_errors)
