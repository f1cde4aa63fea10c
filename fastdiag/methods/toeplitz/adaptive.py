"""The paper's adaptive mode, for where no bound is to be had: raise k until the values settle.

All diagonals are compared, the new ones included, whatever the quantity. The main one alone could
stand still for many degrees, until the first closed walk. And no trend is trusted beyond what the
symbol confirms: entries may stand still until the submatrix's spectrum reaches a jump of f, and may
shrink for long before a singularity makes them grow.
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
from fastdiag.methods.toeplitz.layout import Layout, Walks
from fastdiag.quantities import Outcome, Problem
from fastdiag.quantities.entries import EntryList
from fastdiag.spectrum import symbol

_FIRST_DEGREE = 4
_MOST_WORK = 2e11  # of one degree; values that have not settled by then settle too slowly
_MOST_SETBACKS = 3  # degrees in a row that fail, or that change the values no less than before
_SMALL = 150  # rows of a submatrix that is cheap enough to outwait a passing growth


class _Rung(NamedTuple):
    """The approximations of one degree, and the rounding error of their entries."""

    degree: int
    layout: Layout
    matrices: list[Runs]
    rounding: np.ndarray


def estimate(problem: Problem) -> Staged[Candidate]:
    T = toeplitz_runs(problem.matrix, explain=problem.options.is_forced)
    with contextlib.suppress(Unsuitable):
        yield from problem.fit()
    if problem.fit_refusal is None and not bounded.is_rough(problem):
        raise Unsuitable("a polynomial with a bound serves")
    levels = _Levels(problem, T)
    for degree in itertools.islice(levels.degrees(), 3):  # the fewest that show a rate
        work, memory = levels.costs(degree)
        yield work
        if work > problem.options.max_work:
            break
    planned = degree if problem.options.degree is None else problem.options.degree
    return Candidate(levels.run, 2 * work, memory, "estimate", planned, unlikely=True)


class _Levels:
    def __init__(self, problem: Problem, T: Runs) -> None:
        self.problem, self.T, self.walks = problem, T, Walks(T.pattern)
        self.circulant = problem.options.degree is None and is_circulant(T)

    def degrees(self) -> Iterator[int]:
        """Each is far enough above the last to tell its error."""
        degree = (
            _FIRST_DEGREE if self.problem.options.degree is None else self.problem.options.degree
        )
        while True:
            yield degree
            degree += degree // 2 + 2

    def costs(self, degree: int) -> np.ndarray:
        problem, T, reach = self.problem, self.T, self.walks.reach(degree)
        extent = cost_model.forecast(reach, reach.offsets, T.block, self.circulant)
        costs = cost_model.dense_costs(problem, extent.size, 0 if problem.matrix.hermitian else 200)
        return costs + cost_model.answer_costs(problem, T, extent, reach.offsets)

    def run(self, budget: Budget) -> Iterator[Outcome]:
        """With a fixed degree the answer is the first rung's, and the others give its error."""
        rungs = self._rungs(budget)
        first = last = next(rungs)
        change = error = np.full(len(first.matrices), np.inf)
        setbacks = 0
        for rung in rungs:
            before, change, last = change, _distance(last, rung), rung
            unseen = self._unseen(rung)
            error = np.maximum(_remainder(before, change, rung), unseen)
            settled = np.maximum(change, unseen) <= 4 * rung.rounding
            setbacks = (
                0 if ((change < before) & np.isfinite(unseen) | settled).all() else setbacks + 1
            )
            hopeless = setbacks >= _MOST_SETBACKS and len(rung.layout.indices) > _SMALL
            if settled.all() or hopeless or self._suffices(first, rung, error):
                break
        if self.problem.options.degree is not None:
            yield self._outcome(first, _distance(first, last) + error)
            return
        cause = (
            f"f is not smooth near the spectrum of A, and by degree {last.degree} the entries "
            "of f(A) have not settled; they may decay too slowly from the diagonal"
        )
        yield self._outcome(last, error).but(cause=cause * bool((error > 16 * last.rounding).any()))

    def _rungs(self, budget: Budget) -> Iterator[_Rung]:
        """At least one. A degree whose submatrix happens to be singular is passed over."""
        options, failures, found = self.problem.options, 0, False
        for count, degree in enumerate(self.degrees()):
            work, memory = self.costs(degree)
            if count >= 3 and not (
                work <= _MOST_WORK
                and memory <= self.problem.matrix.memory.left
                and budget.allows(work)
            ):
                break
            try:
                rung = self._rung(degree)
            except ValueError as error:
                failures, cause = failures + 1, error
                # A principal submatrix of a definite matrix is definite, so that failure is final.
                final = self.problem.matrix.hermitian and all(f.cut for f in self.problem.functions)
                if final or (options.degree is not None and not found):
                    found = False
                    break
                if failures == _MOST_SETBACKS:
                    break
            else:
                failures, found = 0, True
                yield rung
        if not found:
            raise Unsuitable(f"with a submatrix in the place of A, {cause}")

    def _rung(self, degree: int) -> _Rung:
        reach = self.walks.reach(degree)
        layout = lay_out(reach, reach.offsets, self.circulant)
        return _Rung(degree, layout, *algorithm2(layout, self._values, self.T.block))

    def _values(self, layout: Layout) -> values.Values:
        """The dense method checks scipy's result, and knows how far rounding can move it."""
        matrix, found = stored_matrix(values.dense_submatrix(self.T, layout.indices)), []
        matrix.defect += self.problem.matrix.defect
        need = EntryList(matrix, *values.places(layout, self.T.block))
        for function in self.problem.functions:
            small, best = (
                Problem(need, matrix, (function,), replace(self.problem.options, degree=None)),
                None,
            )
            for outcome in dense.outcomes(small):
                best = outcome if outcome.is_better_than(best) else best
                if small.is_met_by(outcome):
                    break
            found.append(cast(Outcome, best))
        return values.Values(
            np.vstack([one.value for one in found]), np.hstack([one.error for one in found])
        )

    def _unseen(self, rung: _Rung) -> np.ndarray:
        """How far the middle row is from what the symbol gives, on the diagonals left out too."""
        problem, T = self.problem, self.T
        if len(rung.layout.indices) == T.pattern.n or not T.pattern.offsets.any():
            return np.zeros(len(rung.matrices))
        if (
            interior := symbol.interior(T, problem.matrix.hermitian, problem.functions, rung.degree)
        ) is None:
            try:
                return problem.approximation.error(rung.degree)
            except Unsuitable:
                return np.full(len(rung.matrices), np.inf)
        offsets, blocks = interior
        rows = (T.pattern.n - offsets) // 2
        runs = rung.layout.pattern.locate(rows, rows + offsets)
        own = np.array([F.values[runs] for F in rung.matrices]) * (runs >= 0)[:, None, None]
        gaps = np.abs(own - blocks).max(axis=(1, 2, 3)) - 64 * EPS * np.abs(blocks).sum(
            axis=(1, 2, 3)
        )
        return np.where(np.isnan(gaps), np.inf, safety.SETTLING * gaps)

    def _suffices(self, first: _Rung, rung: _Rung, error: np.ndarray) -> bool:
        if self.problem.options.degree is not None:
            return bool((error <= _distance(first, rung) / 10).all())
        return bool(np.isfinite(error).all()) and self.problem.is_met_by(self._outcome(rung, error))

    def _outcome(self, rung: _Rung, error: np.ndarray) -> Outcome:
        source = reading.Source(self.problem, rung.matrices, error, None)
        return source.outcome("estimate", rung.degree, rung.layout)


def _distance(coarse: _Rung, fine: _Rung) -> np.ndarray:
    """The largest difference of two entries. Each run of `fine` lies within one of `coarse`."""
    pattern = fine.layout.pattern
    runs = coarse.layout.pattern.locate(pattern.starts, pattern.starts + pattern.run_offsets)
    known = (runs >= 0)[:, None, None]
    pairs = zip(coarse.matrices, fine.matrices, strict=True)
    return np.array([np.abs(new.values - known * old.values[runs]).max() for old, new in pairs])


def _remainder(before: np.ndarray, change: np.ndarray, rung: _Rung) -> np.ndarray:
    """The sum of the changes still to come, if each shrinks as the last did.

    The degrees grow geometrically, so this holds also where the error falls like a power of k.
    """
    shrinking = np.isfinite(before) & (change < before)
    ratio = np.divide(change, before - change, out=np.full(len(change), np.inf), where=shrinking)
    factor = np.where(change <= 4 * rung.rounding, 1, np.maximum(safety.SETTLING * ratio, 1))
    error = rung.rounding + factor * change
    sizes = np.array([np.abs(F.values).max() for F in rung.matrices])
    return np.where(error <= sizes / 4, error, np.inf)  # without one digit it estimates nothing
