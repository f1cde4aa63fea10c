"""The `krylov` method: f(A) times vectors, and so a few rows or columns of f(A).

A polynomial on a proven enclosure gives a bound, and its steps are the cheapest. Lanczos and
Arnoldi adapt to the spectrum instead. Lanczos can prove its error too.
"""

import contextlib
import dataclasses
import functools

import numpy as np

from fastdiag.approximation.polynomial import Approximation
from fastdiag.core.errors import LimitError, Unsuitable
from fastdiag.methods.krylov import comparing, faber, projection, stepping
from fastdiag.methods.krylov.columns import Columns
from fastdiag.methods.offer import Offer, Outbid, one_by_one
from fastdiag.quantities.entries import Entries
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.quantities.products import Products

_NEAR_MISS = 30  # the guess of the scale may be this much too low


def offer(problem: Problem, ceiling: float) -> Offer:
    problem.require(Products, Entries)
    matrix = problem.matrix
    if problem.need.listed:
        matrix.require_entries()
        if faber.step_work(problem, min(map(len, problem.need.lines))) > ceiling:
            raise Outbid
    columns = Columns(problem)
    if problem.has_peaks:
        return faber.offer(problem, columns)
    if stepping.is_long(problem):
        return _with_steps(problem, columns)
    approximation = _approximation(problem)
    if len(problem.functions) > 1:
        if approximation and _polynomial_serves(problem, approximation, 0.0):
            return comparing.offer(problem, columns)
        return one_by_one(offer, problem, ceiling)
    adaptive = projection.offer(problem, columns, approximation)
    if approximation is None or not _polynomial_serves(problem, approximation, adaptive.work):
        proven = problem.shared(projection.proof) is not None
        return dataclasses.replace(adaptive, error_kind="bound") if proven else adaptive
    return _first_of(problem, comparing.offer(problem, columns), adaptive)


def _with_steps(problem: Problem, columns: Columns) -> Offer:
    """Arnoldi serves where the steps are too many, as on a small stiff matrix."""
    adaptive = projection.offer(problem, columns, None)
    with contextlib.suppress(Unsuitable):
        sure = stepping.offer(problem, columns)
        if sure.work <= min(problem.options.max_work, projection.most_work(problem, columns)):
            return _first_of(problem, sure, adaptive)
    return dataclasses.replace(adaptive, work=projection.most_work(problem, columns))


def _first_of(problem: Problem, sure: Offer, adaptive: Offer) -> Offer:
    if sure.anytime or problem.options.degree is not None:
        return sure
    either = functools.partial(_either, problem, sure, adaptive)
    return dataclasses.replace(sure, run=either, polynomial=False)


def _approximation(problem: Problem) -> Approximation | None:
    if not problem.matrix.has_entries:  # to estimate its spectrum would double the products
        return None
    try:
        return problem.approximation
    except (Unsuitable, LimitError):
        return None


def _polynomial_serves(problem: Problem, approximation: Approximation, rival: float) -> bool:
    if approximation.error_kind != "bound":
        return False
    if problem.options.degree is not None:
        return True
    # Lanczos needs about n steps at most, and each costs as much as several of the polynomial's.
    reasonable = np.clip(10 * problem.matrix.n, 500, 20000)
    reasonable = max(reasonable, rival / 4 / faber.step_work(problem, Columns(problem).count))
    floor = approximation.floor * problem.weight
    floor = floor / (problem.matrix.n**0.5 if comparing.applies(problem) else 1)
    return bool(
        problem.degree() <= reasonable
        and (floor <= _NEAR_MISS * problem.tolerance(problem.scale)).all()
    )


def _either(problem: Problem, sure: Offer, adaptive: Offer, budget: float) -> Outcome:
    """The polynomial, unless its rounding, which grows with max |f|, blocks the tolerance."""
    first = sure.run(budget)
    if problem.accepts(first) or first.cause or adaptive.memory > problem.options.max_memory:
        return first
    second = adaptive.run(budget - sure.work)
    best = second if problem.accepts(second) or 10 * second.error[0] < first.error[0] else first
    return best.but(info={"matvecs": first.info["matvecs"] + second.info["matvecs"]})
