"""What `direct` serves, and its price."""

import numpy as np

from fastdiag.approximation import bounds
from fastdiag.core.errors import Unsuitable
from fastdiag.factorization.factor import known
from fastdiag.methods import factorising
from fastdiag.methods.direct.source import outcome
from fastdiag.methods.offer import Offer
from fastdiag.quantities.diagonal import Diagonal, LogModulus, Trace
from fastdiag.quantities.entries import Entries, Whole
from fastdiag.quantities.problem import Problem
from fastdiag.quantities.products import Products


def _require_served(problem: Problem) -> None:
    problem.require(Trace, Diagonal, Entries, Whole, Products, LogModulus)
    need, matrix = problem.need, problem.matrix
    if not all(
        f.residue or f.logarithm and (need.summed or need.signed) for f in problem.functions
    ):
        raise Unsuitable("it serves only the trace of log, the inverse and resolvents")
    factorising.require_factorable(matrix)
    # The arguments of a real matrix's eigenvalues cancel, if none lies on the negative axis.
    if need.summed and any(f.logarithm for f in problem.functions) and not matrix.hermitian:
        stored = matrix.surrogate
        if matrix.is_complex or bounds.reach(stored)[2] > -2 * bounds.slack(stored):
            raise Unsuitable(
                "for log it needs an A that is Hermitian, or real with a dominant positive "
                "diagonal, and fd.slogdet takes any"
            )


def serves(problem: Problem) -> bool:
    try:
        _require_served(problem)
    except Unsuitable:
        return False
    return True


def _is_factorised(problem: Problem) -> bool:
    return bool(problem.matrix.shared(known)) and not any(f.poles[0] for f in problem.functions)


def sure_win(problem: Problem) -> float:
    if not serves(problem):
        return 0.0
    return np.inf if _is_factorised(problem) else factorising.sure_win(problem)


def offer(problem: Problem, ceiling: float) -> Offer:
    _require_served(problem)
    matrix, need, factorised = problem.matrix, problem.need, _is_factorised(problem)
    shifted = any(complex(f.poles[0]).imag for f in problem.functions)
    times = len(problem.functions) * factorising.weight(matrix, shifted)
    inverts = any(f.residue for f in problem.functions)
    passes = 2.5 if inverts and need.on_diagonal else 1.0
    tree = factorising.analysed(problem, ceiling, times * passes, "direct")
    one = factorising.Inversion(tree, (not factorised) * tree.work, 8)
    one = factorising.Inversion.of(need, tree, factorised) if inverts else one
    work = times * one.work + factorising.overhead(matrix)

    low, high = matrix.surrogate.survey.gershgorin
    proven = matrix.hermitian and all(_outside(f.poles[0], low, high) for f in problem.functions)
    one = one._replace(vectors=0) if proven and not need.vectors.size else one
    needed = one.memory(matrix, shifted, not factorised and (inverts or not proven))
    kind = "bound" if proven and not (shifted and need.on_diagonal) else "estimate"
    remedy = "loosen rtol, so that a polynomial or sampling serves"
    if need.signed or any(f.pseudo for f in problem.functions):
        remedy = ""
    return Offer(None, work, needed, kind, lambda _: outcome(problem, one.tree), remedy)


def _outside(pole: complex, low: float, high: float) -> bool:
    return bool(complex(pole).imag) or not low <= complex(pole).real <= high
