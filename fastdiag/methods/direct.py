"""The `direct` method: the log determinant and the inverse of A - zI, from triangular factors.

Entries of the inverse come from selected inversion, by Takahashi's equations.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from fastdiag.approximation.dense import check_promise
from fastdiag.candidates import Budget, Candidate, factorising
from fastdiag.candidates.factorising import Inversion, Reading, first_within
from fastdiag.core import EPS, Staged, Unsuitable
from fastdiag.factorization import pivoting
from fastdiag.factorization.inverse import Inverse
from fastdiag.factorization.nullspace import null_space
from fastdiag.factorization.symbolic import AssemblyTree
from fastdiag.factorization.system import System
from fastdiag.quantities import Kind, Outcome, Problem
from fastdiag.spectrum import gershgorin


def estimate(problem: Problem) -> Staged[Candidate]:
    _require_served(problem)
    matrix, need, (function,) = problem.matrix, problem.need, problem.functions
    pole = complex(function.poles[0])
    factorised, shifted = bool(matrix.factors) and not pole, bool(pole.imag)
    times = factorising.weight(matrix, shifted)
    passes = factorising.WITH_INVERSION if function.residue and need.on_diagonal else 1.0
    tree = yield from factorising.analysed(problem, times * passes)
    one = Inversion(tree, 0.0 if factorised else tree.work, 8)
    one = Inversion.of(need, tree, factorised) if function.residue else one
    low, high = matrix.surrogate.survey.gershgorin
    proven = matrix.hermitian and (shifted or not low <= pole.real <= high)
    if proven and not shifted and need.on_diagonal:  # no estimate will need its random vectors
        one = one._replace(vectors=0)
    memory = one.memory(matrix, shifted, not factorised and bool(function.residue or not proven))
    memory += ((16 if shifted else matrix.dtype.itemsize) + 6) * need.size(matrix.n)
    work = times * one.work + factorising.overhead(matrix)
    kind = "bound" if proven and not (shifted and need.on_diagonal) else "estimate"
    remedy = "" if need.kind is Kind.DETERMINANT or function.pseudo else factorising.REMEDY
    run = functools.partial(_run, problem, one.tree)
    return Candidate(run, work, memory, kind, remedy=remedy, final=factorised)


def from_given_factors(problem: Problem) -> Staged[Candidate]:
    """The same, for only those problems that the caller's `Factor` serves."""
    if not problem.matrix.factors or any(problem.functions[0].poles):
        raise Unsuitable("it has no factors for this function")
    return (yield from estimate(problem))


def for_one_pole(problem: Problem) -> Staged[Candidate]:
    """The same, for a caller who asks for partial fractions of a function that is one."""
    if not problem.options.is_forced or not problem.functions[0].residue:
        raise Unsuitable("f is no single fraction")
    return (yield from estimate(problem))


def _require_served(problem: Problem) -> None:
    matrix, kind, (function,) = problem.matrix, problem.need.kind, problem.functions
    if not function.residue and not (function.logarithm and kind in (Kind.TRACE, Kind.DETERMINANT)):
        raise Unsuitable("it serves only the trace of log, the inverse and resolvents")
    if function.logarithm and kind is Kind.TRACE and not matrix.hermitian:
        # The arguments of a real matrix's eigenvalues cancel, if none lies on the negative axis.
        stored = matrix.surrogate
        if matrix.is_complex or gershgorin.bounding_box(stored)[2] > -2 * gershgorin.slack(stored):
            raise Unsuitable(
                "for log it needs an A that is Hermitian, or real with a dominant positive "
                "diagonal, and fd.slogdet takes any"
            )


def _run(problem: Problem, tree: AssemblyTree, budget: Budget) -> Iterator[Outcome]:
    matrix, options, (function,) = problem.matrix, problem.options, problem.functions
    definite = function.logarithm and problem.need.kind is Kind.TRACE and matrix.hermitian
    if options.spectrum:
        check_promise(options.spectrum, matrix.diagonal.real, matrix.defect)
    use = functools.partial(_outcomes, problem)
    given = matrix.factors.inverse if matrix.factors and options.null is None else None
    null = given.system.null if given else None
    # A Factor has no null space that shows only at the rounding of a narrow dtype.
    if function.pseudo and not null and (not given or matrix.eps > EPS):
        null = null_space(matrix, options.null)
    if given and not function.poles[0] and null is given.system.null:
        if null and not function.pseudo:
            raise pivoting.singular(System(matrix), int(null.rows[0]), definite)
        if not definite or given.positive:
            yield from use(given)
            if given.numeric.has_small_growth:
                return
    system = System(matrix, function.poles[0], options.spectrum, null if function.pseudo else None)
    if function.logarithm and system.floor:  # a bound is to be had without keeping the factors
        once = pivoting.attempts(system, tree, use, budget.max_work, definite, keep=False)
        yield from list(itertools.islice(once, 1))
    yield from pivoting.attempts(system, tree, use, budget.max_work, definite)


def _outcomes(problem: Problem, inverse: Inverse) -> Iterator[Outcome]:
    need, (function,), null = problem.need, problem.functions, inverse.system.null
    info = {"fill": inverse.numeric.size} | ({"nullity": len(null.rows)} if null else {})
    sign, determinant = inverse.sign() if need.kind is Kind.DETERMINANT else 1.0, None
    if getattr(need, "with_determinant", False) and inverse.positive:
        tolerances = problem.options.atol, problem.options.rtol
        determinant = first_within(inverse.log_modulus(), *tolerances)[:2]
    residue = function.residue or 1.0
    for value, error, kind in Reading(inverse, need, problem.options).answers(function.logarithm):
        value = value if residue == 1 else residue * value
        values = [value] if need.kind is Kind.WHOLE else np.asarray(value)[None]
        errors = np.array([abs(residue) * error], float)
        yield Outcome(values, errors, kind, None, info, sign=sign, log_determinant=determinant)
