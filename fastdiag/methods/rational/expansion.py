"""The pole expansion: f(A) as a constant plus a weighted sum of the inverses of A - zI.

The poles come from the AAA algorithm on a region around the spectrum. Each is one factorisation
with a selected inversion or a solve, as in PEXSI, and one task for a thread or an executor.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastdiag.approximation import partial_fractions
from fastdiag.approximation.partial_fractions import Fractions
from fastdiag.approximation.region import Region
from fastdiag.candidates import Budget, Candidate, factorising
from fastdiag.candidates.factorising import Inversion, Reading, first_within
from fastdiag.core import EPS, Staged, Unsuitable, finish
from fastdiag.core.errors import FLAT
from fastdiag.factorization import pivoting
from fastdiag.factorization.inverse import Answer, Inverse
from fastdiag.factorization.system import System
from fastdiag.methods.rational import spectrum
from fastdiag.methods.rational.inertia import Counter
from fastdiag.quantities import Kind, Outcome, Problem, magnitudes
from fastdiag.quantities.outcome import weakest
from fastdiag.runtime import PLANNING_RETURN, cost, execution, threads

_FIT_SHARE = 0.7  # of the tolerance; the rest is for the rounding of the terms
_MOST_WAVES = 1000  # radians across the spectrum
_GUESS_SLACK = 1e3  # how much too low the guess of the scale may be


def estimate(problem: Problem) -> Staged[Candidate]:
    """Where the region takes factorisations to find, the number of poles is a guess."""
    matrix, need, functions = problem.matrix, problem.need, problem.functions
    determinant = need.kind is Kind.TRACE and matrix.hermitian and not problem.options.is_forced
    if all(f.residue or f.logarithm and determinant or f.jump and determinant for f in functions):
        raise Unsuitable("one factorisation for each function serves")
    waves = max(f.frequency for f in functions) * np.ptp(matrix.surrogate.survey.mean_row)
    if waves > _MOST_WAVES:
        raise Unsuitable("f oscillates too often for a rational function")
    digits = np.log10(1 / np.clip(problem.options.rtol, 1e-13, 0.1))
    yield PLANNING_RETURN * partial_fractions.fit_work(len(functions), digits + waves / 4)
    real = matrix.hermitian and all(f.monotone and f.singular_points() for f in functions)
    least = (1 + digits / 3 + waves / 8) * factorising.weight(matrix, not real)
    passes = factorising.WITH_INVERSION if need.on_diagonal else 1.0
    if not matrix.hermitian and (yield from problem.fit()).flat.any():
        raise Unsuitable(FLAT)
    one = Inversion.of(need, (yield from factorising.analysed(problem, least * passes)))
    yield least * one.work
    survey = problem.shared(spectrum.survey) if matrix.hermitian else None
    if survey and survey.factorisations and problem.known_scale is None:
        poles = np.full(int(2 + digits * (3 if survey.breaks else 0.5)), 1 if real else 1j)
        search = survey.factorisations * (
            matrix.real_terms * one.tree.work + factorising.overhead(matrix)
        )
        planned, error, unlikely = None, None, False
    else:
        region, fitted, tolerance = planned = yield from _fit(problem)
        search, poles, error = 0.0, fitted.poles, fitted.errors * need.weight(region.norm)
        slack = _GUESS_SLACK if problem.known_scale is None else 1
        unlikely = bool((error > slack * tolerance).any())
    shifted = bool(poles.imag.any())
    kind = (
        "bound" if matrix.hermitian and (not shifted or need.kind is Kind.PRODUCTS) else "estimate"
    )

    def run(budget: Budget) -> Iterator[Outcome]:
        yield _summed(problem, one, *(planned or finish(_fit(problem))))

    search += partial_fractions.fit_work(len(functions), len(poles))
    costs = search + _work(problem, one, poles), _memory(problem, one, shifted)[0]
    return Candidate(run, *costs, kind, None, error, factorising.REMEDY, unlikely=unlikely)


def _work(problem: Problem, one: Inversion, poles: np.ndarray) -> float:
    matrix, shifted = problem.matrix, np.count_nonzero(poles.imag)
    times = (len(poles) - shifted) * factorising.weight(matrix, False)
    each = factorising.overhead(matrix) + cost(
        streamed=40 * len(problem.functions) * problem.need.size()
    )
    return one.work * (times + shifted * factorising.weight(matrix, True)) + each * len(poles)


def _memory(problem: Problem, one: Inversion, shifted: bool) -> tuple[float, float]:
    """The bytes for one pole at a time, and those that each further one adds."""
    each = 64.0 * problem.need.size() + one.memory(problem.matrix, shifted)
    return 16.0 * problem.need.size() * len(problem.functions) + each, each


def _region(problem: Problem) -> Region:
    if not problem.matrix.hermitian:
        return Region.around(problem.approximation.enclosure)
    return spectrum.region(
        problem, Counter(problem.matrix, finish(factorising.analysed(problem, 1)))
    )


def _fit(problem: Problem) -> Staged[tuple[Region, Fractions, np.ndarray]]:
    """The region, the fractions, and the tolerance. The region shows peaks of f that rows miss."""
    region, matrix, functions = problem.shared(_region), problem.matrix, problem.functions
    sizes = np.array([partial_fractions.largest(function, region) for function in functions])
    tolerance = problem.caution * problem.tolerance_at(
        problem.guess(None if region.outline else sizes)
    )
    line = (
        np.linspace(*region.outline.ends, 33)
        if region.outline
        else region.points(region.pieces, 33)
    )
    paired = (matrix.hermitian or not matrix.is_complex) and all(f.is_real(line) for f in functions)
    accuracy = _FIT_SHARE * tolerance / problem.need.weight(region.norm)
    return (
        region,
        (yield from partial_fractions.fit(functions, sizes, region, accuracy, paired)),
        tolerance,
    )


def _summed(
    problem: Problem, one: Inversion, region: Region, fitted: Fractions, tolerance: np.ndarray
) -> Outcome:
    matrix, need, poles = problem.matrix, problem.need, fitted.poles
    # Where all is real, the term of a conjugate pole is just the conjugate term.
    mirrors = need.on_diagonal or not (matrix.is_complex or np.iscomplexobj(need.vectors))
    twinned, real = fitted.paired & (poles.imag > 0), fitted.paired and mirrors
    gains = np.abs(fitted.weights) * np.where(twinned, 2, 1)
    allowed = ((1 - _FIT_SHARE) * tolerance[:, None] / (len(poles) * gains)).min(axis=0)
    floors = region.distance(poles) * (1 - 8 * EPS if region.norm == 2 else 0)
    at_once = matrix.tasks_at_once(*_memory(problem, one, bool(poles.imag.any())))
    # A thread that would find no pole left helps with those of the last round.
    busy = np.minimum(at_once, len(poles) - np.arange(len(poles)) // at_once * at_once)
    tasks = zip(poles, floors, allowed, twinned & (not real), threads.count() // busy, strict=True)
    _ = one.tree.fronts  # made once, before threads or pickles share the tree
    # Real poles mostly have weights of one sign, so a term's own size will do for a guessed scale.
    trusting = problem.known_scale is None and not poles.imag.any()
    rtol = (1 - _FIT_SHARE) * problem.options.rtol / 2 if trusting else 0.0
    job = matrix, one.tree, need, replace(problem.options, rtol=rtol, executor=None, rng=None)
    runner = execution.Runner(problem.options, "poles", job)

    value = np.multiply.outer(fitted.constants, need.of_identity())
    value = value.real.astype(float) if real else value.astype(complex)
    rounding, kinds = EPS * (len(poles) + 4), ["bound"]
    error = rounding * magnitudes(value) + fitted.errors * need.weight(region.norm)
    for k, answers in enumerate(runner.map(_term, tasks, len(poles), at_once)):
        weights = fitted.weights[:, k] * (2 if real and twinned[k] else 1)
        for twin, answer in enumerate(answers):
            for j, weight in enumerate(weights):
                term = weight * answer.value
                value[j] += term.real if real else term.conj() if twin else term
            error += np.abs(weights) * (answer.error + rounding * np.abs(answer.value).max())
            kinds.append(answer.kind)
    info = {"poles": len(poles), "fill": one.tree.size}
    return Outcome(value, error, weakest(kinds), None, info, improvable=True)


def _term(
    job: tuple, pole: complex, floor: float, allowed: float, twinned: bool, workers: int
) -> list[Answer]:
    """The need of (A - pole I)^-1, and if it is `twinned` that of its `Reading.twin`."""
    matrix, tree, need, options = job

    def use(inverse: Inverse) -> Iterator[list[Answer]]:
        readings = [Reading(inverse, need, options, twin) for twin in (False, True)[: 1 + twinned]]
        yield [first_within(reading.answers(), allowed, options.rtol) for reading in readings]

    with threads.serial_blas(), threads.limit(int(workers)):
        system = System(matrix, complex(pole), options.spectrum, None, floor)
        return next(pivoting.attempts(system, tree, use, options.max_work))
