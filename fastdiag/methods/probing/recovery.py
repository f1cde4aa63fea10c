"""The diagonal, or the whole, of p_k(A), read off from its products with probes."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation import ritz
from fastdiag.approximation.polynomial import Approximation
from fastdiag.methods.offer import Offer, Outbid, polynomial_offer
from fastdiag.methods.probing.lanczos import LANES
from fastdiag.methods.probing.partition import Partitioner
from fastdiag.quantities.outcome import Outcome, magnitudes
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import execution, threads
from fastdiag.runtime.prices import price


class _Job(NamedTuple):
    csr: sp.csr_array
    approximation: Approximation
    degree: int
    parts: np.ndarray


def offer(problem: Problem, ceiling: float) -> Offer:
    matrix, whole = problem.matrix, problem.need.everything
    if 10 * LANES * ritz.step_work(matrix) > ceiling:
        raise Outbid
    # A row of the whole must meet at most one column of a part, so these lie twice as far apart.
    partitioner, apart = Partitioner(matrix, symmetric=whole), 1 + whole
    matrix.require_entries()

    @functools.cache
    def cost(degree: int) -> tuple[float, float]:
        (parts,), (setup,) = partitioner.predict(np.array([apart * degree]))
        outputs = matrix.n * (partitioner.growth.within(np.array([degree]))[0, 0] if whole else 1)
        products = (parts + LANES) * (degree + 1) * ritz.step_work(matrix)
        vectors = threads.count() * LANES * matrix.n * (6 + 3 * len(problem.functions))
        return setup + products + price(
            scalar=25 * outputs * degree * whole
        ), 16 * vectors + 64 * outputs

    def compute(degree: int) -> Outcome:
        partition = partitioner.build(apart * degree)
        assert partition is not None
        approximation, count = problem.approximation, len(partition.sizes)
        job = _Job(matrix.csr, approximation, degree, partition.parts)
        tasks = [(first, min(first + LANES, count)) for first in range(0, count, LANES)]
        runner = execution.Runner(problem.options, "full", job)
        pieces = zip(*runner.map(_columns if whole else _diagonal, tasks, len(tasks)), strict=True)
        values, *places = (np.concatenate(piece, axis=-1) for piece in pieces)
        value: np.ndarray | list
        if whole:
            value = [sp.csr_array((values[0], tuple(places)), shape=matrix.csr.shape)]
        else:
            value = values[:, np.argsort(places[0])]
        # An entry depends on one column of its probe alone, so it is rounded as if that were all.
        error = approximation.error(degree)
        info = {"parts": count, "matvecs": count * min(degree, approximation.last_degree)}
        return Outcome(value, error, magnitudes(values), approximation.error_kind, degree, info)

    return polynomial_offer(problem, cost, compute)


def _products(job: _Job, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of these parts, and p(A) times the probe of each part."""
    probes = (job.parts[:, None] == np.arange(first, last)).astype(job.csr.dtype)
    images = job.approximation.times(job.csr, probes, job.degree)
    return np.flatnonzero((job.parts >= first) & (job.parts < last)), images


def _diagonal(job: _Job, first: int, last: int) -> tuple[np.ndarray, ...]:
    rows, images = _products(job, first, last)
    return images[:, rows, job.parts[rows] - first], rows


def _columns(job: _Job, first: int, last: int) -> tuple[np.ndarray, ...]:
    columns, images = _products(job, first, last)
    identity = sp.eye_array(len(job.parts), dtype=bool, format="csr")
    step, reached = (job.csr.astype(bool) + identity).T.tocsr(), identity[columns]
    for _ in range(job.degree):
        reached = reached @ step
    own, rows = reached.nonzero()
    values = images[:, rows, job.parts[columns[own]] - first]
    stored = values[0] != 0
    return values[:, stored], rows[stored], columns[own[stored]].astype(rows.dtype)
