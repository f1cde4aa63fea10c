"""Entries of a semidefinite f(A) = G G, of which a few eigenvalues make up the most.

For orthonormal Q it is (GQ)(GQ)* + G(I - QQ*)G. Normal probes show each diagonal entry of that rest
within a factor, however small it is. Their images then extend Q, as in a randomised range finder.
With the root G, rounding goes by the root of an entry, so small entries keep their digits.
"""

import functools
from dataclasses import replace

import numpy as np
import scipy.linalg

from fastdiag.approximation import fitting, ritz
from fastdiag.approximation.enclosure import Enclosure
from fastdiag.approximation.series import expand
from fastdiag.core.errors import Unsuitable
from fastdiag.core.limits import EPS
from fastdiag.methods.offer import Offer, Outbid
from fastdiag.methods.probing.sequential import BEST_EFFORT
from fastdiag.methods.recurrence import engine
from fastdiag.quantities.outcome import Outcome, magnitudes
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import execution, threads
from fastdiag.runtime.prices import price
from fastdiag.scalar.function import Function

_PROBES, _MOST_RANK = 16, 512
_RISK = 0.001  # of each round
_USUAL_DEGREE, _USUAL_ROUNDS = 50, 3


def round_work(problem: Problem, degree: int = _USUAL_DEGREE, rank: int = 0) -> float:
    matrix = problem.matrix
    algebra = price(blas=matrix.real_terms * 8 * matrix.n * _PROBES * (rank + 4 * _PROBES))
    return 2 * degree * engine.step_work(matrix, _PROBES) + algebra + price(calls=2000)


def memory(problem: Problem, rank: int = 0) -> float:
    matrix = problem.matrix
    return engine.memory(matrix) + (rank + 8.0 * _PROBES) * matrix.dtype.itemsize * matrix.n


def suits(problem: Problem) -> bool:
    """Whether it is the exponential of a graph with hubs or cliques, as far as counts can tell."""
    matrix, (function, *others) = problem.matrix, problem.functions
    if others or not (matrix.hermitian and matrix.stored and function.rate and function.monotone):
        return False
    ends = (
        function.rate.real * np.array(one)
        for one in (matrix.surrogate.survey.gershgorin, matrix.surrogate.survey.mean_row)
    )
    return bool(next(ends).max() > next(ends).max() + 5)


class Deflation:
    """The entries at `rows` and `cols`, which are one slice for the diagonal."""

    def __init__(
        self, problem: Problem, rows: np.ndarray | slice, cols: np.ndarray | slice
    ) -> None:
        self._problem, self._rows, self._cols, matrix = problem, rows, cols, problem.matrix
        low, high = problem.options.spectrum or ritz.estimated_interval(
            matrix, problem.functions, problem.options.max_work
        )
        spread = float(
            np.abs(np.subtract(matrix.surrogate.survey.gershgorin, low / 2 + high / 2)).max()
        )
        interval = Enclosure.interval(low, high, False, spread)
        series = expand(_root(problem.functions[0], interval), interval)
        if not series.resolved:
            raise Unsuitable("the square root of f is not smooth on the spectrum")
        root = fitting.with_rounding(matrix, interval, [series], False)
        self.degree, self._coefficients = root.last_degree, series.coefficients
        self._top = 2 * float(np.abs(series.coefficients).sum())
        # Empirical: rounding at the worst is relative to an entry, and only a part is absolute.
        self._absolute = series.remainder + EPS * (self.degree + 4) * self._top
        self._relative = 2 * float(root.rounding(self.degree)[0]) / (self._top or 1)
        self._recurrence = engine.Recurrence(matrix, interval)
        self._rng = np.random.default_rng(problem.options.rng)
        self._basis, self._sizes = np.zeros((matrix.n, 0), matrix.dtype), np.zeros(matrix.n)
        self._known = self._paired(self._basis)
        self.spent, self.matvecs = 0.0, 0
        self._probe()

    @property
    def rank(self) -> int:
        return self._basis.shape[1]

    def can_grow(self, budget: float) -> bool:
        problem, rank = self._problem, self.rank + _PROBES
        fits = memory(problem, 2 * rank) <= problem.options.max_memory
        return (
            fits
            and self.rank < min(_MOST_RANK, problem.matrix.n)
            and self.spent + self.work <= budget
        )

    @property
    def work(self) -> float:
        """Of the next round."""
        return round_work(self._problem, self.degree, self.rank)

    def grow(self) -> None:
        new = self._images[:, : self._problem.matrix.n - self.rank]
        for _ in range(2):  # the second time mends what the first has left to rounding
            new = scipy.linalg.qr(self._projected(new), mode="economic", check_finite=False)[0]
        self._basis, self.spent = np.hstack([self._basis, new]), self.spent + self.work
        images = self._times(new)
        if not np.abs(images).max() <= 1.01 * self._top:
            raise ValueError(
                "A has eigenvalues beyond those that were found, or promised in spectrum"
            )
        self._known, self._sizes = (
            self._known + self._paired(images),
            self._sizes + _squares(images),
        )
        self._probe()

    def _probe(self) -> None:
        from scipy.special import chdtri

        n, rows, cols = self._problem.matrix.n, self._rows, self._cols
        self._images = self._times(self._projected(self._rng.standard_normal((n, _PROBES))))
        rest, seen = self._paired(self._images) / _PROBES, _squares(self._images)
        most = np.sqrt(seen / chdtri(_PROBES, 1 - _RISK / n))
        roots, off = np.sqrt(self._sizes + most**2), self._absolute * np.sqrt(self.rank + 1)
        self.value, self.diagonal = self._known + rest, self._sizes + seen / _PROBES
        self.errors = most[rows] * most[cols] + np.abs(rest) * (rows is not cols)
        self.floors = (
            off * (roots[rows] + roots[cols] + off) + self._relative * roots[rows] * roots[cols]
        )

    def _paired(self, images: np.ndarray) -> np.ndarray:
        if self._rows is self._cols:
            return _squares(images[self._rows])
        return np.einsum("ik,ik->i", images[self._rows], images[self._cols].conj())

    def _projected(self, vectors: np.ndarray) -> np.ndarray:
        for _ in range(2 if self.rank else 0):
            vectors = vectors - self._basis @ (self._basis.conj().T @ vectors)
        return vectors

    def _times(self, vectors: np.ndarray) -> np.ndarray:
        self.matvecs += self.degree * vectors.shape[1]
        halves = [(one,) for one in np.array_split(vectors, 2, axis=1) if one.size]
        product = functools.partial(
            _half, self._recurrence, self._coefficients, max(threads.count() // 2, 1)
        )
        return np.hstack(list(execution.on_threads(product, halves)))

    def outcome(self, cause: str = "") -> Outcome:
        error, value = (self.errors + self.floors).max(keepdims=True), self.value[None]
        scale = np.maximum(magnitudes(value), self.diagonal[self._rows].max())
        info = {"rank": self.rank, "matvecs": self.matvecs}
        return Outcome(value, error, scale, "confidence", None, info, cause)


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
    if rate := function.rate.real:
        return replace(function, scalar=lambda x: np.exp(rate / 2 * x))
    return replace(function, scalar=lambda x: np.sqrt(function(x).real))


def offer(problem: Problem, ceiling: float) -> Offer:
    problem.require_no_peaks()
    problem.matrix.require_entries()
    if len(problem.functions) > 1:
        raise Unsuitable("for entries it takes one function at a time")
    if problem.options.method == "auto" and not suits(problem):
        raise Unsuitable("no few eigenvalues stand out")
    if (work := _USUAL_ROUNDS * round_work(problem)) > ceiling:
        raise Outbid
    run = functools.partial(_run, problem)
    return Offer(None, work, memory(problem, _PROBES), "confidence", run, doubtful=True)


def _run(problem: Problem, budget: float) -> Outcome:
    need, every = problem.need, slice(None)
    found = Deflation(problem, *((need.rows, need.cols) if need.listed else (every, every)))
    while not problem.accepts(outcome := found.outcome()) and not outcome.overflows:
        if found.errors.max() <= found.floors.max() / 4:
            break
        before = outcome.error[0]
        if not found.can_grow(budget):
            return outcome.but(cause="too many eigenvalues matter; raise max_work, or loosen rtol")
        found.grow()
        if found.outcome().error[0] > before / 2:
            budget = min(budget, BEST_EFFORT)
    return outcome
