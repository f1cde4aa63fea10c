"""The paper's adaptive mode, for where no bound is to be had: raise k until the values settle.

All diagonals are compared, the new ones included, whatever the quantity. The main one alone could
stand still for many degrees, until the first closed walk. And no trend is trusted beyond what the
symbol confirms: entries may stand still until the submatrix's spectrum reaches a jump of f, and may
shrink for long before a singularity makes them grow.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastdiag.approximation.candidates import candidate_degrees
from fastdiag.core.errors import Unsuitable
from fastdiag.core.limits import EPS
from fastdiag.matrix.runs import Runs
from fastdiag.matrix.stored import stored_matrix
from fastdiag.matrix.structured import is_circulant
from fastdiag.methods import dense
from fastdiag.methods.offer import Offer, Outbid
from fastdiag.methods.toeplitz import pricing, reading, symbol, values
from fastdiag.methods.toeplitz.algorithm2 import algorithm2, lay_out
from fastdiag.methods.toeplitz.layout import Layout, Walks
from fastdiag.quantities.entries import Entries
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem

_FIRST_DEGREE = 2, 8  # a candidate from a circle that crosses a singularity may be anything
_MOST_WORK = 2e11  # of one degree; values that have not settled by then settle too slowly
_MOST_SETBACKS = 3  # degrees in a row that fail, or that change the values no less than before
_SMALL = 150  # rows of a submatrix that is cheap enough to outwait a passing growth
_SAFETY = 2  # empirical


class _Rung(NamedTuple):
    """The approximations of one degree, and the rounding error of their entries."""

    degree: int
    layout: Layout
    matrices: list[Runs]
    rounding: np.ndarray


def offer(problem: Problem, T: Runs, ceiling: float) -> Offer:
    ladder = _Ladder(problem, T)
    degrees = ladder.degrees()
    for _ in range(3):  # the fewest that show how fast the values settle
        degree = next(degrees)
        work, memory = ladder.price(degree)
        if work > ceiling:
            raise Outbid
        if work > problem.options.max_work:
            break
    planned = degree if problem.options.degree is None else problem.options.degree
    return Offer(planned, 2 * work, memory, "estimate", ladder.run, doubtful=True)


class _Ladder:
    def __init__(self, problem: Problem, T: Runs) -> None:
        self.problem, self.T = problem, T
        self.circulant = problem.options.degree is None and is_circulant(T)
        self.walks = Walks(T.pattern)
        self.candidates = _candidates(problem) if problem.options.degree is None else []

    def degrees(self) -> Iterator[int]:
        """Candidates where there are some, each far enough above the last to tell its error."""
        degree = self.problem.options.degree
        if degree is None:
            degree = int(np.clip(min(self.candidates, default=0), *_FIRST_DEGREE))
        while True:
            yield degree
            least = degree + degree // 2 + 2
            degree = min((k for k in self.candidates if least <= k <= 2 * degree), default=least)

    def price(self, degree: int) -> np.ndarray:
        problem, T, reach = self.problem, self.T, self.walks.reach(degree)
        extent = pricing.forecast(reach, reach.offsets, T.block, self.circulant)
        cost = pricing.dense_price(problem, extent.size, 0 if problem.matrix.hermitian else 200)
        return cost + pricing.answer_price(problem, T, extent, reach.offsets)

    def run(self, budget: float) -> Outcome:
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
            return self._outcome(first, _distance(first, last) + error)
        cause = (
            f"f is not smooth near the spectrum of A, and by degree {last.degree} the entries "
            "of f(A) have not settled; they may decay too slowly from the diagonal"
        )
        return self._outcome(last, error).but(
            cause=cause * bool((error > 16 * last.rounding).any())
        )

    def _rungs(self, budget: float) -> Iterator[_Rung]:
        """At least one. A degree whose submatrix happens to be singular is passed over."""
        options, failures, found = self.problem.options, 0, False
        for count, degree in enumerate(self.degrees()):
            work, memory = self.price(degree)
            if count >= 3 and (work > min(budget, _MOST_WORK) or memory > options.max_memory):
                break
            try:
                rung = self._rung(degree, budget)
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

    def _rung(self, degree: int, budget: float) -> _Rung:
        reach = self.walks.reach(degree)
        layout = lay_out(reach, reach.offsets, self.circulant)
        return _Rung(
            degree, layout, *algorithm2(layout, lambda at: self._values(at, budget), self.T.block)
        )

    def _values(self, layout: Layout, budget: float) -> values.Values:
        """The dense method checks scipy's result, and knows how far rounding can move it."""
        problem, T = self.problem, self.T
        matrix = stored_matrix(values.dense_submatrix(T, layout.indices))
        matrix.defect += problem.matrix.defect
        small = problem.about(matrix, Entries(matrix, *values.places(layout, T.block)), degree=None)
        alone = [dataclasses.replace(small, functions=(f,)) for f in problem.functions]
        found = [dense.offer(one, np.inf).run(min(budget, _MOST_WORK)) for one in alone]
        return values.Values(
            np.vstack([one.value for one in found]), np.hstack([one.error for one in found])
        )

    def _unseen(self, rung: _Rung) -> np.ndarray:
        """How far the middle row is from what the symbol gives, on the diagonals left out too."""
        problem, T = self.problem, self.T
        if len(rung.layout.indices) == T.pattern.n or not T.pattern.offsets.any():
            return np.zeros(len(rung.matrices))
        if (interior := symbol.interior(problem, T, rung.degree)) is None:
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
        return np.where(np.isnan(gaps), np.inf, _SAFETY * gaps)

    def _suffices(self, first: _Rung, rung: _Rung, error: np.ndarray) -> bool:
        if self.problem.options.degree is not None:
            return bool((error <= _distance(first, rung) / 10).all())
        return bool(np.isfinite(error).all()) and self.problem.accepts(self._outcome(rung, error))

    def _outcome(self, rung: _Rung, error: np.ndarray) -> Outcome:
        value, error, scale = self.problem.need.ask(
            reading.Source(self.problem, rung.matrices, error, None)
        )
        return Outcome(
            value, error, scale, "estimate", rung.degree, values.counts(rung.layout, self.T.block)
        )


def _candidates(problem: Problem) -> list[int]:
    accuracy = max(problem.options.rtol, problem.options.atol, 1e-16)
    try:
        return candidate_degrees(problem.matrix, problem.functions[0], accuracy)
    except Unsuitable:
        return []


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
    factor = np.where(change <= 4 * rung.rounding, 1, np.maximum(_SAFETY * ratio, 1))
    error = rung.rounding + factor * change
    sizes = np.array([np.abs(F.values).max() for F in rung.matrices])
    return np.where(error <= sizes / 4, error, np.inf)  # without one digit it estimates nothing
