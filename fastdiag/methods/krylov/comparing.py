"""An estimate for a long vector, where the bound on the polynomial's rounding blocks the tolerance.

The bound lets the errors of all rows gather in one. The whole series on another interval shares no
rounding with the first, and so their difference shows what is really there.
"""

import contextlib
import dataclasses

import numpy as np

from fastdiag.methods.krylov import faber
from fastdiag.methods.krylov.columns import Columns
from fastdiag.methods.offer import Offer
from fastdiag.quantities.outcome import Outcome, magnitudes
from fastdiag.quantities.problem import Problem

_LONG = 2**14  # rows
_SAFETY = 10
_WIDENING = np.array([-0.003, 0.007])  # of the radius; it moves the centre too


def applies(problem: Problem) -> bool:
    matrix = problem.matrix
    return (
        matrix.n >= _LONG
        and matrix.hermitian
        and not (matrix.defect or matrix.precision or problem.need.listed)
        and all(function.rate for function in problem.functions)
        and problem.options.degree is None
    )


def offer(problem: Problem, columns: Columns) -> Offer:
    """That of the polynomial, with a second run if need be."""
    sure = faber.offer(problem, columns)

    def run(budget: float) -> Outcome:
        first = sure.run(budget)
        if not (problem.accepts(first) or first.cause or first.overflows):
            with contextlib.suppress(ValueError):
                second = _compared(problem, first, budget - sure.work)
                return second if problem.accepts(second) else first
        return first

    return dataclasses.replace(sure, run=run) if applies(problem) else sure


def _compared(problem: Problem, first: Outcome, budget: float) -> Outcome:
    enclosure, last = problem.approximation.enclosure, problem.approximation.last_degree
    low, high = enclosure.ends + enclosure.radius * _WIDENING
    wider = problem.about(problem.matrix, spectrum=(low, high), degree=last + last // 50 + 2)
    again = faber.offer(wider, Columns(wider))
    if again.work > budget or again.memory + 2 * first.value.nbytes > problem.options.max_memory:
        return first
    other = again.run(budget)
    # For an eigenvector all rows err alike, and may agree by chance. Its bound is added.
    alike = problem.approximation.floor * problem.need.weight(np.inf)
    error = _SAFETY * magnitudes(other.value - first.value) + alike
    info = {"matvecs": first.info["matvecs"] + other.info["matvecs"]}
    return first.but(error=error, error_kind="estimate", info=info)
