"""The price of `rational`, and its runs until the tolerance is met."""

import numpy as np

from fastdiag.approximation import fractions, sampling
from fastdiag.approximation.enclosure import Enclosure
from fastdiag.approximation.fractions import Fractions
from fastdiag.approximation.region import Region
from fastdiag.core.errors import FLAT, Unsuitable
from fastdiag.core.lazy import cached_property
from fastdiag.methods import direct, factorising
from fastdiag.methods.offer import Offer, Outbid
from fastdiag.methods.rational import inverted, spectrum, terms
from fastdiag.methods.rational.inertia import Counter
from fastdiag.quantities.base import CAUTION
from fastdiag.quantities.diagonal import Diagonal, Trace
from fastdiag.quantities.entries import Entries
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.quantities.products import Products
from fastdiag.runtime import threads
from fastdiag.runtime.prices import price

_FIT = price(calls=2e4)  # the search for the poles, for each function
_MOST_RUNS = 3
_MOST_WAVES = 1000  # radians across the spectrum
_DOUBT = 1e3  # how much too low the guess of the scale may be
_REMEDY = "loosen rtol, so that a polynomial or sampling serves"


def sure_win(problem: Problem) -> float:
    if direct.serves(problem) or not isinstance(
        problem.need, Trace | Diagonal | Entries | Products
    ):
        return 0.0
    return factorising.sure_win(problem)


def offer(problem: Problem, ceiling: float) -> Offer:
    problem.require(Trace, Diagonal, Entries, Products)
    matrix, need = problem.matrix, problem.need
    factorising.require_factorable(matrix)
    if direct.serves(problem) and problem.options.method == "auto":
        raise Unsuitable("method 'direct' serves with one factorisation")
    if all(function.residue for function in problem.functions):
        return direct.offer(problem, ceiling)
    problem.require_no_peaks()
    if need.summed and matrix.hermitian and all(f.jump for f in problem.functions):
        return _counting(problem, ceiling)
    if not need.vectors.size:
        return _by_fractions(problem, ceiling)
    return inverted.or_else(problem, ceiling, _by_fractions)


def _counting(problem: Problem, ceiling: float) -> Offer:
    """The trace of a step is the number of eigenvalues below it."""
    matrix, count = problem.matrix, len(problem.functions)
    times = 3 * count * 2 * matrix.real_terms
    tree = factorising.analysed(problem, ceiling, times, "rational")

    def run(budget: float) -> Outcome:
        counter, found = Counter(matrix, tree, problem.options.max_memory), spectrum.survey(problem)
        gaps = [spectrum.gap(found, counter, f.poles[0].real, f) for f in problem.functions]
        value = np.array([float(gap.below) for gap in gaps])
        return Outcome(value, np.zeros(count), value, "bound", None, {"fill": tree.size})

    memory = 2 * factorising.Inversion(tree, 0, 1).memory(matrix, False)
    work = times * tree.work + 3 * count * factorising.overhead(matrix)
    return Offer(None, work, memory, "bound", run, _REMEDY)


def _by_fractions(problem: Problem, ceiling: float) -> Offer:
    """Where the region takes factorisations to find, the number of poles is a guess."""
    matrix, options, fit = problem.matrix, problem.options, _FIT * len(problem.functions)
    if ceiling < 3 * fit:  # a search that may be wasted must be small beside the rival
        raise Outbid
    digits = np.log10(1 / np.clip(options.rtol, 1e-13, 0.1))
    real = matrix.hermitian and all(f.monotone and f.singular_points() for f in problem.functions)
    waves = max(f.frequency for f in problem.functions) * np.ptp(matrix.surrogate.survey.mean_row)
    if waves > _MOST_WAVES:
        raise Unsuitable("f oscillates too often for a rational function")
    least = (1 + digits / 3 + waves / 8) * factorising.weight(matrix, not real)
    passes = 2.5 if problem.need.on_diagonal else 1.0
    tree = factorising.analysed(problem, ceiling - fit, least * passes, "rational")
    run = _Run(problem, factorising.Inversion.of(problem.shared(terms.with_scale), tree))
    if fit + least * run.one.work > ceiling:
        raise Outbid
    if matrix.hermitian and (survey := problem.shared(spectrum.survey)).factorisations:
        count = int(2 + digits * (3 if survey.breaks else 0.5))
        poles, doubtful = np.full(count, 1 if real else 1j), False
        searching = survey.factorisations * (matrix.real_terms * tree.work + run.overhead)
    else:
        poles, searching = run.first.poles, 0.0
        doubt = _DOUBT if problem.seen is None else 1
        doubtful = bool((run.first.errors > doubt * run.accuracy(run.guess)).any())
    shifted = bool(poles.imag.any())
    proven = matrix.hermitian and (not shifted or bool(problem.need.vectors.size))
    work, memory = fit + searching + run.work(poles), run.memory(shifted)
    kind = "bound" if proven else "estimate"
    return Offer(None, work, memory, kind, run, _REMEDY, doubtful=doubtful, polynomial=doubtful)


class _Run:
    """The first fit rests on a guess of the scale. If that proves too high, another follows."""

    def __init__(self, problem: Problem, one: factorising.Inversion) -> None:
        self.problem, self.one, self.overhead = problem, one, factorising.overhead(problem.matrix)

    def work(self, poles: np.ndarray) -> float:
        problem, shifted = self.problem, np.count_nonzero(poles.imag)
        times = [factorising.weight(problem.matrix, kind) for kind in (False, True)]
        each = self.overhead + price(streamed=40 * len(problem.functions) * self._numbers)
        return self.one.work * np.dot(times, [len(poles) - shifted, shifted]) + each * len(poles)

    def memory(self, shifted: bool, at_once: int = 1) -> float:
        held = 16.0 * self._numbers * (len(self.problem.functions) + 4 * at_once)
        return held + at_once * self.one.memory(self.problem.matrix, shifted)

    @property
    def _numbers(self) -> float:
        need = self.problem.need
        return need.outputs(0) + len(need.rows) + need.vectors.size

    @cached_property
    def region(self) -> Region:
        problem = self.problem
        if not problem.matrix.hermitian:
            if problem.approximation.flat.any():
                raise Unsuitable(FLAT)
            return Region.around(problem.approximation.enclosure)
        counter = Counter(problem.matrix, self.one.tree, problem.options.max_memory)
        return spectrum.region(problem, counter)

    @cached_property
    def guess(self) -> np.ndarray:
        """The sampled rows miss a peak of f, which as a rule holds an eigenvalue."""
        problem, region, n = self.problem, self.region, self.problem.matrix.n
        if problem.seen is not None:
            return CAUTION * problem.seen
        hull = region.outline or Enclosure.interval(
            region.pieces.min(), region.pieces.max(), True, 0
        )
        rows = problem.matrix.shared(sampling.sample_rows)
        diagonal, rest = sampling.typical_entries(rows, problem.functions, hull)
        if not region.outline:
            peaks = np.array([[fractions.largest(f, region)] for f in problem.functions])
            diagonal = np.where(np.abs(diagonal) < peaks / n, peaks / n, diagonal)
            rest = np.maximum(rest, peaks / np.sqrt(n))
        return problem.quantity.guess(diagonal, rest)

    @cached_property
    def first(self) -> Fractions:
        return self._fit(self.guess)

    def _fit(self, scale: np.ndarray) -> Fractions:
        problem, region = self.problem, self.region
        outline, matrix = region.outline, problem.matrix
        line = np.linspace(*outline.ends, 33) if outline else region.points(region.pieces, 33)
        paired = matrix.hermitian or not matrix.is_complex
        paired = paired and all(function.is_real(line) for function in problem.functions)
        return fractions.fit(problem.functions, region, self.accuracy(scale), paired)

    def accuracy(self, scale: np.ndarray) -> np.ndarray:
        weight = self.problem.need.weight(self.region.norm)
        return terms.FIT_SHARE * self.problem.tolerance(scale) / weight

    def __call__(self, budget: float) -> Outcome:
        problem, scale, fitted = self.problem, self.guess, self.first
        outcomes: list[Outcome] = []
        while True:
            work = self.work(fitted.poles)
            if outcomes and work > budget:
                cause = f"{len(fitted.poles)} poles are beyond max_work; raise it"
                return outcomes[-1].but(cause=cause)
            outcome, budget = self._summed(fitted, scale), budget - work
            if outcome.overflows or problem.accepts(outcome):
                return outcome
            outcomes.append(outcome)
            before, scale = scale, problem.least_scale(outcome)
            if len(outcomes) == _MOST_RUNS or (scale > before / 1.2).all():
                break
            finer = self._fit(scale)
            # Only a product can be refined on the same poles.
            if not (finer.errors < 0.8 * fitted.errors).any() and not problem.need.vectors.size:
                break
            fitted = finer
        return direct.with_cause(problem, min(outcomes, key=lambda outcome: outcome.rank))

    def _summed(self, fitted: Fractions, scale: np.ndarray) -> Outcome:
        problem, shifted = self.problem, bool(fitted.poles.imag.any())
        counts = range(2, threads.count() + 1)
        at_once = 1 + sum(self.memory(shifted, k) <= problem.options.max_memory for k in counts)
        tolerance = problem.tolerance(scale)
        return terms.summed(problem, self.one.tree, self.region, fitted, tolerance, at_once)
