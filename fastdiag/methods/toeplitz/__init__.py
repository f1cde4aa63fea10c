"""The paper's Algorithm 2: f of a Toeplitz matrix from one submatrix whose size ignores n."""

import functools

from fastdiag.core.errors import Unsuitable
from fastdiag.matrix.recognition import toeplitz_runs
from fastdiag.matrix.runs import Runs
from fastdiag.methods.bracketing import bracketed
from fastdiag.methods.offer import Offer
from fastdiag.methods.toeplitz import adaptive, bounded, symbol
from fastdiag.quantities.problem import Problem

_ROUGH_DEGREE = 1000  # beyond it, the entries of a kinked f settle sooner than its polynomials


def offer(problem: Problem, ceiling: float) -> Offer:
    # Most matrices are declined here, before the cost of planning a bracket.
    T = toeplitz_runs(problem.matrix, explain=problem.options.method == "toeplitz")
    return bracketed(functools.partial(_offer, T))(problem, ceiling)


def _offer(T: Runs, problem: Problem, ceiling: float) -> Offer:
    problem = symbol.tightened(problem, T)
    if problem.has_peaks:
        return bounded.offer(problem, T, ceiling)
    try:
        resolved = problem.approximation.resolved
    except Unsuitable:
        return adaptive.offer(problem, T, ceiling)
    if not resolved and problem.options.degree is None and problem.degree() > _ROUGH_DEGREE:
        return adaptive.offer(problem, T, ceiling)
    return bounded.offer(problem, T, ceiling)
