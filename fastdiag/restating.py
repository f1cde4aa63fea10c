"""Solve a problem as it is posed, or as another with the same answer and a better matrix."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from fastdiag import planner
from fastdiag.matrix import balancing
from fastdiag.matrix.checked import Matrix, StoredMatrix
from fastdiag.methods.offer import Outcome, magnitudes
from fastdiag.problem import Problem

Attempt = Callable[[], tuple[str, Outcome]]
_PLAIN_GAIN, _LEAST_GAIN = 9, 3  # powers of two by which balancing lowers the largest entry


def solve(problem: Problem) -> tuple[str, Outcome]:
    """The first outcome that meets the tolerance, or else the closest, or the first refusal."""
    found, refusals = [], []
    for attempt in _attempts(problem):
        try:
            name, outcome = attempt()
        except ValueError as refusal:
            refusals.append(refusal)
            continue
        if outcome.is_final(problem):
            return name, outcome
        found.append((name, outcome))
    if not found:
        raise refusals[0]
    return min(found, key=lambda one: one[1].rank)


def first_choice(problem: Problem) -> Problem:
    """Traces and diagonals are the same for the balanced matrix, so they go there at once."""
    if _is_invariant(problem) and (powers := _powers(problem, _PLAIN_GAIN)) is not None:
        return _with_matrix(problem, balancing.balanced(problem.matrix.surrogate, powers))
    return problem


def _is_invariant(problem: Problem) -> bool:
    return problem.quantity in ("trace", "diagonal")


def _attempts(problem: Problem) -> Iterator[Attempt]:
    matrix, first = problem.matrix, first_choice(problem)
    yield functools.partial(planner.solve, first)
    if matrix.original is not None and problem.options.spectrum is None:
        yield functools.partial(solve, _with_matrix(problem, matrix.original))
    if matrix.hermitian or not isinstance(matrix, StoredMatrix):
        return
    # At a branch point, the entries between the blocks decide whether f(A) exists.
    smooth = all(f.poles or not f.singular_points() for f in problem.functions)
    if _is_invariant(problem) and smooth and problem.options.method == "auto":
        if (blocks := balancing.decoupled(matrix)) is not None:
            yield functools.partial(solve, _with_matrix(problem, blocks))
            return
    if first is problem and problem.quantity != "toeplitz_funm":
        if (powers := _powers(problem, _LEAST_GAIN)) is not None:
            yield functools.partial(_by_balancing, problem, powers)


def _powers(problem: Problem, gain: int) -> np.ndarray | None:
    matrix = problem.matrix
    if matrix.hermitian or not isinstance(matrix, StoredMatrix):
        return None
    return balancing.balancing_powers(matrix, gain)


def _with_matrix(problem: Problem, matrix: Matrix) -> Problem:
    indices = problem.rows, problem.cols, problem.vectors
    return Problem(problem.quantity, matrix, problem.functions, problem.options, *indices)


def _by_balancing(problem: Problem, powers: np.ndarray) -> tuple[str, Outcome]:
    """f(A) is D f(B) D^-1, whose errors grow with the ratios in D. So f(B) gets all its digits."""
    posed = _with_matrix(problem, balancing.balanced(problem.matrix.surrogate, powers))
    if _is_invariant(problem):
        return planner.solve(posed)
    posed.options = dataclasses.replace(problem.options, rtol=problem.options.rtol**2, atol=0.0)
    if problem.quantity == "apply":
        powers = powers - powers[problem.vectors.any(axis=1)].min()
        posed.vectors = balancing.scaled(problem.vectors, -powers[:, None])
    name, outcome = planner.solve(posed)
    if problem.quantity == "funm":
        whole = sp.coo_array(outcome.value[0])
        whole.data = numbers = balancing.scaled(whole.data, powers[whole.row] - powers[whole.col])
        outcome.value, most = [whole.tocsr()], np.ptp(powers)
    else:
        shifts = (
            powers[problem.rows] - powers[problem.cols] if len(problem.rows) else powers[:, None]
        )
        outcome.value = numbers = balancing.scaled(outcome.value, shifts)
        most = shifts.max()
    outcome.error = balancing.scaled(outcome.error, most) + 1e-300
    outcome.scale = magnitudes(numbers[None])
    outcome.cause = outcome.cause or "A is badly scaled, and rounding sets a floor; loosen rtol"
    return name, outcome
