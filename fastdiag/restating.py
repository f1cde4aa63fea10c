"""Solve a problem as it is posed, or as another with the same answer and a better matrix."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag import planner
from fastdiag.matrix import balancing
from fastdiag.matrix.checked import Matrix, StoredMatrix
from fastdiag.methods.offer import Outcome, magnitudes
from fastdiag.problem import Problem

_MILD = 32  # a width of the spectrum that costs less than a search for blocks
_PLAIN_GAIN, _LEAST_GAIN = 9, 3  # powers of two by which balancing lowers the largest entry


class Form(NamedTuple):
    """A problem, and the way back from its outcome to that of the caller's."""

    problem: Problem
    back: Callable[[Outcome], Outcome] = lambda outcome: outcome


def solve(problem: Problem) -> tuple[str, Outcome]:
    """The first outcome that meets the tolerance, or else the closest, or the first refusal."""
    found, refusals = [], []
    for form in forms(problem):
        try:
            name, outcome = planner.solve(form.problem)
        except ValueError as refusal:
            refusals.append(refusal)
            continue
        outcome = form.back(outcome)
        if outcome.is_final(problem):
            return name, outcome
        found.append((name, outcome))
    if not found:
        raise refusals[0]
    return min(found, key=lambda one: one[1].rank)


def forms(problem: Problem) -> Iterator[Form]:
    """The most promising first."""
    problem = _without_couplings(problem)
    if balanced := _balanced(problem, _PLAIN_GAIN):
        yield balanced
    if not balanced or not _is_invariant(problem):
        yield Form(problem)
    if not balanced and (balanced := _balanced(problem, _LEAST_GAIN)):
        yield balanced
    if problem.matrix.original is not None and problem.options.spectrum is None:
        yield from forms(_with_matrix(problem, problem.matrix.original))


def _is_invariant(problem: Problem) -> bool:
    return problem.quantity in ("trace", "diagonal")


def _is_general(matrix: Matrix) -> bool:
    return isinstance(matrix, StoredMatrix) and not matrix.hermitian


def _with_matrix(problem: Problem, matrix: Matrix) -> Problem:
    indices = problem.rows, problem.cols, problem.vectors
    return Problem(problem.quantity, matrix, problem.functions, problem.options, *indices)


def _without_couplings(problem: Problem) -> Problem:
    """The diagonal blocks of a block triangular matrix decide the diagonal of any function of it.

    But at a branch point, the entries between the blocks decide whether f(A) exists.
    """
    free = problem.options.method == "auto" and problem.options.degree is None
    if not (free and _is_invariant(problem) and _is_general(problem.matrix)):
        return problem
    if not all(f.poles or not f.singular_points() for f in problem.functions):
        return problem
    matrix = problem.matrix.surrogate
    triangular = matrix.offsets[0] >= 0 or matrix.offsets[-1] <= 0
    mild = np.ptp(matrix.survey.gershgorin) < _MILD and not any(f.poles for f in problem.functions)
    if mild and not triangular:
        return problem
    blocks = balancing.decoupled(matrix)
    return problem if blocks is None else _with_matrix(problem, blocks)


def _balanced(problem: Problem, gain: int) -> Form | None:
    """f(A) is D f(B) D^-1, whose errors grow with the ratios in D. So f(B) gets more digits."""
    if not _is_general(problem.matrix) or problem.quantity == "toeplitz_funm":
        return None
    if (powers := balancing.balancing_powers(problem.matrix.surrogate, gain)) is None:
        return None
    posed = _with_matrix(problem, balancing.balanced(problem.matrix.surrogate, powers))
    if _is_invariant(problem):
        return Form(posed)
    if np.ptp(powers) > 1000 and problem.quantity != "entries":  # beyond the range of a double
        return None
    rtol = max(problem.options.rtol**2, min(problem.options.rtol, 1e-10))
    posed.options = dataclasses.replace(problem.options, rtol=rtol, atol=0.0)
    if problem.quantity == "apply":
        powers = powers - powers[problem.vectors.any(axis=1)].min()
        posed.vectors = balancing.scaled(problem.vectors, -powers[:, None])
    return Form(posed, functools.partial(_unbalanced, problem, powers))


def _unbalanced(problem: Problem, powers: np.ndarray, outcome: Outcome) -> Outcome:
    if problem.quantity == "funm":
        whole = sp.coo_array(outcome.value[0])
        whole.data = numbers = balancing.scaled(whole.data, powers[whole.row] - powers[whole.col])
        outcome.value, most = [whole.tocsr()], np.ptp(powers)
    else:
        is_product = problem.quantity == "apply"
        shifts = powers[:, None] if is_product else powers[problem.rows] - powers[problem.cols]
        outcome.value = numbers = balancing.scaled(outcome.value, shifts)
        most = shifts.max()
    outcome.error = balancing.scaled(outcome.error, most) + 1e-300
    outcome.scale = magnitudes(numbers[None])
    outcome.cause = outcome.cause or "A is badly scaled, and rounding sets a floor; loosen rtol"
    return outcome
