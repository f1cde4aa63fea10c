"""f of a sparse Toeplitz matrix T, by raising the degree k until the entries converge.

This is the adaptive form of Algorithm 2 of the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024).
A polynomial of degree k in T is nonzero only on the diagonals in U_k, the sums of at most k offsets
of T's nonzero diagonals. Each of those falls into a few *runs* of equal entries. One entry of each
run, its *representative*, is read from f of a small principal submatrix. The *symbol* of T is
sum_r T_r e^(irt), where T_r is the block on diagonal r.

It serves where no polynomial gives an error bound, because f is singular or not smooth on the
enclosure of the spectrum. Each refinement level applies f to the dense submatrix of one degree. Its
error is an estimate, the larger of two:

    the changes between levels that are still to come, extrapolated as a geometric series;
    the distance of its interior entries from the Fourier coefficients of f(symbol).

All diagonals are compared, the new ones included, whatever the quantity. The main one alone could
stand still for many degrees, until the first closed walk. And the first estimate is not trusted
without the second: entries may stand still until the submatrix's spectrum meets a jump of f, and
may shrink for long before a singularity makes them grow.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from fastdiag.candidates import Budget, Candidate
from fastdiag.core import EPS, Staged, Unsuitable, safety
from fastdiag.matrix.recognition import toeplitz_runs
from fastdiag.matrix.runs import Runs
from fastdiag.matrix.stored import stored_matrix
from fastdiag.matrix.structured import is_circulant
from fastdiag.methods import dense
from fastdiag.methods.toeplitz import bounded, cost_model, reading, values
from fastdiag.methods.toeplitz.algorithm2 import algorithm2, lay_out
from fastdiag.methods.toeplitz.layout import ReachBuilder, RunLayout
from fastdiag.quantities import EntryList, Outcome, Problem
from fastdiag.spectrum import symbol

# All of these are tuned.
_FIRST_DEGREE = 4
_MAX_WORK = 2e11  # of one level; entries that have not converged by then converge too slowly
_MAX_SETBACKS = 3  # levels in a row that fail, or that change the entries no less than before
_SMALL = 150  # rows of a submatrix so cheap that refinement goes on despite setbacks


class _Level(NamedTuple):
    """The result of Algorithm 2 at one degree.

    Attributes
    ----------
    matrices
        The approximation of f(T), for each function.
    rounding
        For each function, the largest error of an entry in the dense f of the submatrix.
    """

    degree: int
    layout: RunLayout
    matrices: list[Runs]
    rounding: np.ndarray


def estimate(problem: Problem) -> Staged[Candidate]:
    """Yield the work of the first levels, and return a candidate with twice the last one's work.

    The candidate is marked `unlikely`, since it may well miss a tolerance that another method
    meets.
    """
    T = toeplitz_runs(problem.matrix, explain=problem.options.is_forced)
    with contextlib.suppress(Unsuitable):
        yield from problem.fit()
    # A polynomial was found, and its degree is moderate or f is smooth.
    if problem.fit_refusal is None and not bounded.is_rough(problem):
        raise Unsuitable("a polynomial with a bound serves")
    refinement = _Refinement(problem, T)
    for degree in itertools.islice(refinement.degrees(), 3):  # the fewest that show a rate
        work, memory = refinement.costs(degree)
        yield work
        if work > problem.options.max_work:
            break
    planned = degree if problem.options.degree is None else problem.options.degree
    return Candidate(refinement.run, 2 * work, memory, "estimate", planned, unlikely=True)


class _Refinement:
    """The sequence of levels for one problem, with their costs and their error estimates."""

    def __init__(self, problem: Problem, T: Runs) -> None:
        self.problem, self.T, self.builder = problem, T, ReachBuilder(T.pattern)
        self.fixed_degree = problem.options.degree
        self.circulant = self.fixed_degree is None and is_circulant(T)

    def degrees(self) -> Iterator[int]:
        """The degree of each level. They grow by half, so that each shows the error of the last."""
        degree = _FIRST_DEGREE if self.fixed_degree is None else self.fixed_degree
        while True:
            yield degree
            degree += degree // 2 + 2

    def costs(self, degree: int) -> np.ndarray:
        """The predicted work and memory of the level of this degree."""
        problem, T, reach = self.problem, self.T, self.builder.reach(degree)
        extent = cost_model.forecast(reach, reach.offsets, T.block, self.circulant)
        # Checking f of a non-Hermitian matrix is taken to cost 200 matrix products.
        costs = cost_model.dense_costs(problem, extent.size, 0 if problem.matrix.hermitian else 200)
        return costs + cost_model.answer_costs(problem, T, extent, reach.offsets)

    def run(self, budget: Budget) -> Iterator[Outcome]:
        """Refine until the error suffices, is down to rounding, or keeps failing to fall.

        The answer is the last level's. With a fixed degree it is the first level's, and its error
        is its distance from the last level plus the error of that one.
        """
        levels = self._levels(budget)
        first = last = next(levels)
        change = error = np.full(len(first.matrices), np.inf)
        setbacks = 0
        for level in levels:
            previous_change, change = change, _distance(last, level)
            last = level
            symbol_error = self._symbol_error(level)
            error = np.maximum(_extrapolated_error(previous_change, change, level), symbol_error)
            # `settled`: both estimates are down to rounding. A setback is a level at which some
            # function has neither settled nor changed less than before, with a finite distance from
            # the symbol.
            settled = np.maximum(change, symbol_error) <= 4 * level.rounding
            improving = (change < previous_change) & np.isfinite(symbol_error)
            setbacks = 0 if (improving | settled).all() else setbacks + 1
            hopeless = setbacks >= _MAX_SETBACKS and len(level.layout.indices) > _SMALL
            if settled.all() or hopeless or self._suffices(first, level, error):
                break
        if self.fixed_degree is not None:
            yield self._outcome(first, _distance(first, last) + error)
            return
        cause = (
            f"f is not smooth near the spectrum of A, and by degree {last.degree} the entries "
            "of f(A) have not settled; they may decay too slowly from the diagonal"
        )
        beyond_rounding = (error > 16 * last.rounding).any()
        yield self._outcome(last, error).but(cause=cause if beyond_rounding else "")

    def _levels(self, budget: Budget) -> Iterator[_Level]:
        """Yield the levels while they are affordable: at least one, or it raises `Unsuitable`.

        The first three degrees are tried whatever they cost. A degree at which f fails, as when
        its submatrix happens to be singular, is skipped, unless it is the caller's.
        """
        problem, failures, usable = self.problem, 0, False
        for count, degree in enumerate(self.degrees()):
            work, memory = self.costs(degree)
            fits = work <= _MAX_WORK and memory <= problem.matrix.memory.left
            if count >= 3 and not (fits and budget.allows(work)):
                break
            try:
                level = self._level(degree)
            except ValueError as error:
                failures, cause = failures + 1, error
                # A principal submatrix of a definite matrix is definite. So if it meets the branch
                # cut of f, then A does too, and the failure is final.
                final = problem.matrix.hermitian and all(f.cut for f in problem.functions)
                if final or (self.fixed_degree is not None and not usable):
                    usable = False
                    break
                if failures == _MAX_SETBACKS:
                    break
            else:
                failures, usable = 0, True
                yield level
        if not usable:
            raise Unsuitable(f"with a submatrix in the place of A, {cause}")

    def _level(self, degree: int) -> _Level:
        """Run Algorithm 2 at this degree, on all diagonals of U_k."""
        reach = self.builder.reach(degree)
        layout = lay_out(reach, reach.offsets, self.circulant)
        return _Level(degree, layout, *algorithm2(layout, self._values, self.T.block))

    def _values(self, layout: RunLayout) -> values.Values:
        """The representatives, from f of the submatrix by the dense method.

        That method checks scipy's result, and estimates its rounding error.
        """
        matrix = stored_matrix(values.dense_submatrix(self.T, layout.indices))
        # The defect is the norm of a perturbation of A that error bounds must allow for.
        matrix.defect += self.problem.matrix.defect
        need = EntryList(matrix, *values.positions(layout, self.T.block))
        options, outcomes = replace(self.problem.options, degree=None), []
        for function in self.problem.functions:
            subproblem, best = Problem(need, matrix, (function,), options), None
            for outcome in dense.outcomes(subproblem):
                best = outcome if outcome.is_better_than(best) else best
                if subproblem.is_met_by(outcome):
                    break
            outcomes.append(cast(Outcome, best))
        entries = np.vstack([outcome.value for outcome in outcomes])
        return values.Values(entries, np.hstack([outcome.error for outcome in outcomes]))

    def _symbol_error(self, level: _Level) -> np.ndarray:
        """For each function, an error estimate from comparing the interior of f(T) with the symbol.

        Far from the edges, diagonal r of f(T) holds the Fourier coefficient c_r of f(symbol). The
        estimate is a safety factor times the largest difference between c_r and the middle of the
        level's diagonal r, which is 0 if the level leaves it out. First 64 eps * the sum of |c_r|
        is subtracted, for the rounding of the coefficients, so the result may be negative.

        It is 0 if the submatrix is all of T, or T is block diagonal. If the symbol cannot be
        sampled it is the error of the polynomial, or infinite if there is none.
        """
        problem, T = self.problem, self.T
        if len(level.layout.indices) == T.pattern.n or not T.pattern.offsets.any():
            return np.zeros(len(level.matrices))
        interior = symbol.interior(T, problem.matrix.hermitian, problem.functions, level.degree)
        if interior is None:
            try:
                return problem.approximation.error(level.degree)
            except Unsuitable:
                return np.full(len(level.matrices), np.inf)
        offsets, coefficients = interior
        rows = (T.pattern.n - offsets) // 2
        runs = level.layout.pattern.locate(rows, rows + offsets)
        is_stored = (runs >= 0)[:, None, None]
        middle = np.array([F.values[runs] for F in level.matrices]) * is_stored
        rounding = 64 * EPS * np.abs(coefficients).sum(axis=(1, 2, 3))
        gaps = np.abs(middle - coefficients).max(axis=(1, 2, 3)) - rounding
        return np.where(np.isnan(gaps), np.inf, safety.SETTLING * gaps)

    def _suffices(self, first: _Level, level: _Level, error: np.ndarray) -> bool:
        """Whether `level`, with this error, meets the tolerance.

        With a fixed degree it need only give the error of the `first` level to one digit.
        """
        if self.fixed_degree is not None:
            return bool((error <= _distance(first, level) / 10).all())
        is_finite = bool(np.isfinite(error).all())
        return is_finite and self.problem.is_met_by(self._outcome(level, error))

    def _outcome(self, level: _Level, error: np.ndarray) -> Outcome:
        """The wanted trace, entries or products, from a level whose entries have this error."""
        source = reading.Source(self.problem, level.matrices, error, None)
        return source.outcome("estimate", level.degree, level.layout)


def _distance(coarse: _Level, fine: _Level) -> np.ndarray:
    """For each function, the largest difference between an entry of two levels.

    Each run of `fine` lies within one run of `coarse`, or on a diagonal where `coarse` is 0. So
    it suffices to compare the first entries of the runs of `fine`.
    """
    pattern = fine.layout.pattern
    runs = coarse.layout.pattern.locate(pattern.starts, pattern.starts + pattern.run_offsets)
    is_stored = (runs >= 0)[:, None, None]
    pairs = zip(coarse.matrices, fine.matrices, strict=True)
    return np.array([np.abs(new.values - is_stored * old.values[runs]).max() for old, new in pairs])


def _extrapolated_error(previous: np.ndarray, change: np.ndarray, level: _Level) -> np.ndarray:
    """For each function, the error of `level`, estimated from the last two changes between levels.

    If the changes keep shrinking by r = change / previous, those still to come add up to
    change * r / (1 - r). The degrees grow geometrically, so this holds also where the error falls
    like a power of k. The estimate is

        rounding + change * max(safety factor * r / (1 - r), 1),

    or rounding + change once the change is within 4 times the rounding error. Above that it is
    infinite unless r < 1. It is also infinite if it exceeds a quarter of the largest entry, since
    an extrapolation from values without one correct digit means nothing.
    """
    shrinking = np.isfinite(previous) & (change < previous)
    tail = np.divide(change, previous - change, out=np.full(len(change), np.inf), where=shrinking)
    factor = np.where(change <= 4 * level.rounding, 1, np.maximum(safety.SETTLING * tail, 1))
    error = level.rounding + factor * change
    sizes = np.array([np.abs(F.values).max() for F in level.matrices])
    return np.where(error <= sizes / 4, error, np.inf)
