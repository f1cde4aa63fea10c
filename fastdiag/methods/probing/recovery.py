"""The diagonal, or all entries, of p(A) by probing, for a polynomial p of degree k close to f.

A partition of the rows has *degree k* if q(A)_ij = 0 for all rows i != j of one part and all
polynomials q of degree k. Entry i of p(A) 1_P, for the indicator vector 1_P of a part P, is the sum
of p(A)_ij over j in P. On a partition of degree k, only j = i contributes for i in P, which gives
the diagonal. On one of degree 2k for the symmetrised pattern, any row meets at most one column of a
part, which gives all entries. Nothing is lost in either case, so the error of an entry is at most
||f(A) - p(A)||. One task takes `LANES` parts.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation import Approximation
from fastdiag.candidates import Candidate, polynomial_candidate
from fastdiag.core import Staged
from fastdiag.pattern.partition import partition, predict
from fastdiag.quantities import Kind, Outcome, Problem
from fastdiag.runtime import cost, execution, threads
from fastdiag.sampling import LANES


class _Job(NamedTuple):
    """The data that all tasks share: A, the polynomial and its degree, and each row's part."""

    csr: sp.csr_array
    approximation: Approximation
    degree: int
    parts: np.ndarray


def estimate(problem: Problem) -> Staged[Candidate]:
    """Yield lower bounds on the work, then return the candidate whose k meets the tolerance."""
    matrix, whole = problem.matrix, problem.need.kind is Kind.WHOLE
    yield 10 * LANES * matrix.product_work
    approximation = yield from problem.fit()
    separation = 2 if whole else 1  # the partition has degree `separation` * k

    def costs(degree: int) -> tuple[float, float]:
        """The work and the memory at this degree."""
        (parts,), (setup,) = predict(matrix.pattern, np.array([separation * degree]))
        # The count of numbers returned, given the predicted nonzeros of p(A).
        outputs = problem.need.size(matrix.pattern.growth.within(np.array([degree]))[0, 0])
        products = (parts + LANES) * (degree + 1) * matrix.product_work
        vectors = threads.count() * LANES * matrix.n * (6 + 3 * len(problem.functions))
        work = setup + products + (cost(scalar=25 * outputs * degree) if whole else 0)
        return work, 16 * vectors + 64 * outputs

    def compute(degree: int) -> Outcome:
        parts = partition(matrix.pattern, separation * degree, symmetric=whole)
        assert parts is not None
        count, job = len(parts.sizes), _Job(matrix.csr, approximation, degree, parts.parts)
        tasks = [(first, min(first + LANES, count)) for first in range(0, count, LANES)]
        runner = execution.Runner(problem.options, "probes", job)
        pieces = zip(*runner.map(_columns if whole else _diagonal, tasks, len(tasks)), strict=True)
        values, *places = (np.concatenate(piece, axis=-1) for piece in pieces)
        value: np.ndarray | list[sp.csr_array]
        if whole:
            value = [sp.csr_array((values[0], tuple(places)), shape=matrix.csr.shape)]
        else:
            value = values[:, np.argsort(places[0])]
        # An entry depends on one column of its probe alone, so it is rounded as if that were all.
        info = {"parts": count, "matvecs": count * min(degree, approximation.last_degree)}
        return Outcome(value, approximation.error(degree), approximation.error_kind, degree, info)

    return polynomial_candidate(problem, functools.cache(costs), compute)


def _products(job: _Job, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the parts `first` to `last` - 1, and p(A) times each part's indicator vector."""
    probes = (job.parts[:, None] == np.arange(first, last)).astype(job.csr.dtype)
    images = job.approximation.times(job.csr, probes, job.degree)
    return np.flatnonzero((job.parts >= first) & (job.parts < last)), images


def _diagonal(job: _Job, first: int, last: int) -> tuple[np.ndarray, ...]:
    """The diagonal entries of p(A) in these parts, for each function, and their rows."""
    rows, images = _products(job, first, last)
    return images[:, rows, job.parts[rows] - first], rows


def _columns(job: _Job, first: int, last: int) -> tuple[np.ndarray, ...]:
    """The nonzeros of p(A) in the columns of these parts, as values, rows and columns.

    Column j can be nonzero only in the rows within `degree` edges of j, which a Boolean power of
    the pattern finds. There it equals the image of the indicator vector of j's part.
    """
    columns, images = _products(job, first, last)
    identity = sp.eye_array(len(job.parts), dtype=bool, format="csr")
    step, nonzeros = (job.csr.astype(bool) + identity).T.tocsr(), identity[columns]
    for _ in range(job.degree):
        nonzeros = nonzeros @ step
    which, rows = nonzeros.nonzero()
    values = images[:, rows, job.parts[columns[which]] - first]
    stored = values[0] != 0
    return values[:, stored], rows[stored], columns[which[stored]].astype(rows.dtype)
