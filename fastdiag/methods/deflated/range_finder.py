"""Entries of a semidefinite f(A) = G G, of which a few eigenvalues make up the most.

For orthonormal Q it is (GQ)(GQ)* + G(I - QQ*)G. Gaussian probes show each diagonal entry of that
rest within a factor, however small it is. Their images then extend Q, as in the adaptive randomised
range finder of Halko, Martinsson and Tropp (2011). With the root G, rounding goes by the root of an
entry, so small entries keep their digits.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from fastdiag.approximation.fitting import approximation_on
from fastdiag.candidates import Budget, Candidate, Estimate
from fastdiag.candidates.records import BEST_EFFORT, cheapest
from fastdiag.core import EPS, Staged, Unsuitable, finish
from fastdiag.quantities import Outcome, Problem
from fastdiag.quantities.entries import EntryList
from fastdiag.recurrence import engine
from fastdiag.runtime import cost, execution, threads
from fastdiag.scalar.function import Function
from fastdiag.spectrum import Enclosure

_PROBES, _MOST_RANK = 16, 512
_RISK = 0.001  # of each round
# These are tuned.
_USUAL_DEGREE, _USUAL_ROUNDS = 50, 3
_HANDICAP = 5.0  # the rounds that a graph needs are known only when they are over
_PATIENCE = 4  # rounds that leave most rows as they were


def estimate(problem: Problem, exact: Sequence[Estimate]) -> Staged[Candidate]:
    """The `exact` methods take the rows of a centrality that are far from all hubs."""
    if not problem.options.is_forced and not _has_hubs(problem):
        raise Unsuitable("no few eigenvalues stand out")
    yield min(work := _USUAL_ROUNDS * _round_work(problem), problem.options.max_work)
    candidate = Candidate(
        functools.partial(_run, problem), work, _memory(problem, _PROBES), "confidence"
    )
    if not problem.need.relative:
        return candidate._replace(unlikely=True)
    run = functools.partial(_run_for_each_row, problem, exact)
    return candidate._replace(run=run, handicap=_HANDICAP, anytime=work <= problem.options.max_work)


def _round_work(problem: Problem, degree: int = _USUAL_DEGREE, rank: int = 0) -> float:
    matrix = problem.matrix
    algebra = cost(blas=matrix.real_terms * 8 * matrix.n * _PROBES * (rank + 4 * _PROBES))
    return 2 * degree * engine.step_work(matrix, _PROBES) + algebra + cost(calls=2000)


def _memory(problem: Problem, rank: int) -> float:
    matrix = problem.matrix
    return engine.memory(matrix) + (rank + 8.0 * _PROBES) * matrix.dtype.itemsize * matrix.n


def _has_hubs(problem: Problem) -> bool:
    """Whether it is the exponential of a graph with hubs or cliques, as far as counts can tell."""
    matrix, (function,) = problem.matrix, problem.functions
    if not (matrix.stored and function.rate and function.monotone):
        return False
    survey = matrix.surrogate.survey
    top, mean = (
        max(function.rate.real * np.array(ends)) for ends in (survey.gershgorin, survey.mean_row)
    )
    return bool(top > mean + 5)


def _run(problem: Problem, budget: Budget) -> Iterator[Outcome]:
    found, most = _RangeFinder(problem), budget.max_work
    while not problem.is_met_by(outcome := found.outcome()) and not outcome.overflows:
        if found.errors.max() <= found.floors.max() / 4:
            break
        if not found.can_grow(budget._replace(max_work=most)):
            outcome = outcome.but(
                cause="too many eigenvalues matter; raise max_work, or loosen rtol"
            )
            break
        found.grow()
        if found.outcome().error[0] > outcome.error[0] / 2:
            most = min(most, BEST_EFFORT)
    yield outcome


def _run_for_each_row(
    problem: Problem, exact: Sequence[Estimate], budget: Budget
) -> Iterator[Outcome]:
    """Deflate until the rows that still miss their own tolerance are cheaper to compute exactly."""
    found, stalled, before = _RangeFinder(problem), 0, np.inf
    atol = problem.options.atol / problem.quantity.gain
    while not (outcome := found.outcome()).overflows:
        errors = found.errors + found.floors
        left = np.flatnonzero(
            ~(errors <= 0.9 * np.maximum(atol, problem.options.rtol * found.value))
        )
        if not len(left):
            break
        stalled, before = stalled + 1 if len(left) > 0.8 * before else 0, len(left)
        last = stalled > _PATIENCE or not found.can_grow(budget, 4)
        rows = problem.about(problem.matrix, EntryList(problem.matrix, left, left), atol=0.9 * atol)
        rows = replace(rows, known_scale=problem.scale / problem.quantity.gain)
        rest = cheapest(exact, rows, budget.max_work if last else max(2 * found.work, found.spent))
        if rest and not budget.has_rival_below(rest.work):
            known = rest.first_outcome(budget)
            found.value[left] = known.value[0].real
            errors[left] = known.error[0] if known.entry_errors is None else known.entry_errors
            outcome = found.outcome().but(error=errors.max(keepdims=True), entry_errors=errors)
            break
        if last:
            far = f"{len(left)} nodes are too far from the hubs for max_work"
            outcome = outcome.but(cause=f"{far}; raise it, or pass atol")
            break
        found.grow()
    yield outcome


class _RangeFinder:
    """The basis Q, with the `value`, the `errors` and the rounding `floors` of each entry."""

    def __init__(self, problem: Problem) -> None:
        self._problem, matrix, need, every = problem, problem.matrix, problem.need, slice(None)
        self._rows: np.ndarray | slice = every if need.on_diagonal else need.rows
        self._cols: np.ndarray | slice = every if need.on_diagonal else need.cols
        intervals = problem.intervals
        interval = finish(intervals.proven() if problem.options.spectrum else intervals.estimated())
        assert interval is not None
        root = finish(approximation_on(matrix, [_root(problem.functions[0], interval)], interval))
        if not root.resolved:
            raise Unsuitable("the square root of f is not smooth on the spectrum")
        self._degree, (self._coefficients,) = root.last_degree, root.series.coefficients
        self._top = 2 * float(np.abs(self._coefficients).sum())
        # Tuned: rounding at the worst is relative to an entry, and only a part is absolute.
        self._absolute = root.series.remainder[0] + EPS * (self._degree + 4) * self._top
        self._relative = 2 * float(root.rounding(self._degree)[0]) / (self._top or 1)
        self._recurrence = engine.Recurrence(matrix, interval)
        self._generator = np.random.default_rng(problem.options.entropy())
        self._basis, self._sizes = np.zeros((matrix.n, 0), matrix.dtype), np.zeros(matrix.n)
        self._known, self.spent, self._matvecs = self._paired(self._basis), 0.0, 0
        self._probe()

    @property
    def _rank(self) -> int:
        return self._basis.shape[1]

    @property
    def work(self) -> float:
        """The work of the next round."""
        return _round_work(self._problem, self._degree, self._rank)

    def can_grow(self, budget: Budget, handicap: float = 1) -> bool:
        matrix, total = self._problem.matrix, self.spent + self.work
        fits = _memory(self._problem, 2 * (self._rank + _PROBES)) <= matrix.memory.left
        affordable = total <= budget.max_work and not budget.has_rival_below(handicap * total)
        return fits and self._rank < min(_MOST_RANK, matrix.n) and affordable

    def grow(self) -> None:
        new = self._images[:, : self._problem.matrix.n - self._rank]
        for _ in range(2):  # the second time mends what the first has left to rounding
            new = scipy.linalg.qr(self._projected(new), mode="economic", check_finite=False)[0]
        self._basis, self.spent = np.hstack([self._basis, new]), self.spent + self.work
        images = self._times(new)
        if not np.abs(images).max() <= 1.01 * self._top:
            raise ValueError(
                "A has eigenvalues beyond those that were found, or promised in spectrum"
            )
        self._known = self._known + self._paired(images)
        self._sizes = self._sizes + _squares(images)
        self._probe()

    def _probe(self) -> None:
        from scipy.special import chdtri

        n, rows, cols = self._problem.matrix.n, self._rows, self._cols
        self._images = self._times(self._projected(self._generator.standard_normal((n, _PROBES))))
        rest = self._paired(self._images) / _PROBES
        most = np.sqrt(_squares(self._images) / chdtri(_PROBES, 1 - _RISK / n))
        roots, off = np.sqrt(self._sizes + most**2), self._absolute * np.sqrt(self._rank + 1)
        self.value = self._known + rest
        self.errors = most[rows] * most[cols] + (0 if rows is cols else np.abs(rest))
        self.floors = (
            off * (roots[rows] + roots[cols] + off) + self._relative * roots[rows] * roots[cols]
        )

    def _paired(self, images: np.ndarray) -> np.ndarray:
        if self._rows is self._cols:
            return _squares(images[self._rows])
        return np.einsum("ik,ik->i", images[self._rows], images[self._cols].conj())

    def _projected(self, vectors: np.ndarray) -> np.ndarray:
        for _ in range(2 if self._rank else 0):
            vectors = vectors - self._basis @ (self._basis.conj().T @ vectors)
        return vectors

    def _times(self, vectors: np.ndarray) -> np.ndarray:
        """G times the vectors, in two halves on half of the threads each."""
        self._matvecs += self._degree * vectors.shape[1]
        halves = [(one,) for one in np.array_split(vectors, 2, axis=1) if one.size]
        product = functools.partial(
            _half, self._recurrence, self._coefficients, max(threads.count() // 2, 1)
        )
        return np.hstack(list(execution.on_threads(product, halves)))

    def outcome(self) -> Outcome:
        errors, info = self.errors + self.floors, {"rank": self._rank, "matvecs": self._matvecs}
        return Outcome(
            self.value[None],
            errors.max(keepdims=True),
            "confidence",
            None,
            info,
            entry_errors=errors,
        )


def _half(
    recurrence: engine.Recurrence, coefficients: np.ndarray, count: int, vectors: np.ndarray
) -> np.ndarray:
    with threads.limit(count), np.errstate(all="ignore"):
        return recurrence.block_series(vectors, coefficients)


def _squares(images: np.ndarray) -> np.ndarray:
    return np.einsum("ik,ik->i", images, images.conj()).real


def _root(function: Function, interval: Enclosure) -> Function:
    values = function(np.linspace(*interval.ends, 257))
    if values.imag.any() or (values.real < 0).any():
        raise Unsuitable("for entries it needs an f that is nowhere negative on the spectrum")
    if function.rate and (rate := function.rate.real):
        return replace(function, scalar=lambda x: np.exp(rate / 2 * x), rate=rate / 2)
    return replace(function, scalar=lambda x: np.sqrt(function(x).real))
