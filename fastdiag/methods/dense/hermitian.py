"""f of a Hermitian matrix from its eigenvalues, with LAPACK's backward error carried through f.

The premise is that the computed eigenpairs are those of some A + E, where E has a 2-norm of at
most `noise` = (n + 16) eps ||A|| and a Frobenius norm of at most twice that. LAPACK proves such a
bound but leaves its constant open; this one is empirical, with room to spare.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastdiag.approximation.dense import AN_EIGENVALUE, at_eigenvalues, check_promise, play
from fastdiag.core import EPS
from fastdiag.methods.dense import graded, reading
from fastdiag.quantities import Kind, Need, Outcome, Problem
from fastdiag.runtime import cost
from fastdiag.runtime.blas import product
from fastdiag.scalar.function import Function

# The multiply-adds over n^3, the scalar steps over n^2, and the dense arrays.
_COUNTS = {Kind.TRACE: (1.5, 35, 2), Kind.WHOLE: (4, 120, 10)}
_WITH_EIGENVECTORS = 3, 90, 8


class _Samples(NamedTuple):
    """f at the computed eigenvalues, and how far f at each true one can be from that."""

    values: np.ndarray
    play: np.ndarray
    tame: bool  # whether f has no features between the samples, so that `play` is a bound


def costs(problem: Problem) -> tuple[float, float]:
    """The work and the memory."""
    n, matrix, need = float(problem.matrix.n), problem.matrix, problem.need
    cubes, squares, arrays = _COUNTS.get(need.kind, _WITH_EIGENVECTORS)
    count = len(problem.functions)
    reading = count * (min(n**3, 60 * n * len(need.rows)) + 2 * n * need.vectors.size)
    work = matrix.real_terms * cost(blas=cubes * n**3 + reading, scalar=squares * n**2)
    memory = matrix.dtype.itemsize * (arrays * n**2 + 3 * count * need.vectors.size)
    return work + cost(calls=100 * count), memory


def run(problem: Problem) -> Iterator[Outcome]:
    """The bound, and then an estimate for each entry from the residuals of the eigenpairs."""
    array, pairs = problem.matrix.csr.toarray(), None
    is_graded = graded.is_graded(array)
    try:
        outcome, pairs = _bounded(problem, array)
    except ValueError:
        if not is_graded:
            raise
        yield _estimated(problem, graded.eigenpairs(array))
        return
    yield outcome
    if (is_graded or not outcome.overflows) and 12 * array.nbytes <= problem.matrix.memory.left:
        with contextlib.suppress(ValueError):
            fresh = is_graded or problem.need.kind is Kind.TRACE
            yield _estimated(problem, graded.eigenpairs(array) if fresh else pairs)


def _bounded(problem: Problem, array: np.ndarray) -> tuple[Outcome, tuple[np.ndarray, np.ndarray]]:
    if problem.need.kind is Kind.TRACE:
        eigenvalues, vectors = np.linalg.eigvalsh(array), np.zeros((0, 0))
    else:
        eigenvalues, vectors = np.linalg.eigh(array)
    noise = max((len(array) + 16) * EPS * np.abs(eigenvalues).max() + problem.matrix.defect, 1e-300)
    check_promise(problem.options.spectrum, eigenvalues, noise)
    samples = [_sample(function, eigenvalues, noise) for function in problem.functions]
    if problem.need.kind is Kind.TRACE:  # Weyl: each eigenvalue moves by at most ||E||
        errors = [(one.play + 16 * EPS * np.abs(one.values)).sum() for one in samples]
    else:
        errors = [_error(problem, one, eigenvalues, vectors, noise) for one in samples]
    kind = "bound" if all(one.tame for one in samples) else "estimate"
    return _outcome(problem, samples, vectors, errors, kind), (eigenvalues, vectors)


def _estimated(problem: Problem, pairs: tuple[np.ndarray, np.ndarray]) -> Outcome:
    residual = graded.Residual(problem.matrix, *pairs)
    check_promise(problem.options.spectrum, residual.eigenvalues, residual.noise.max())
    samples = [_sample(f, residual.eigenvalues, residual.noise) for f in problem.functions]
    need = problem.need
    errors = [
        need.gathered(residual.errors(one.values, one.play, need.kind is Kind.TRACE))
        for one in samples
    ]
    return _outcome(problem, samples, residual.vectors, errors, "estimate")


def _outcome(
    problem: Problem, samples: list[_Samples], vectors: np.ndarray, errors: list, kind: str
) -> Outcome:
    source = _Source(problem.need, np.array([one.values for one in samples]), vectors)
    return reading.outcome(problem, problem.need.ask(source), np.array(errors), kind)


class _Source(NamedTuple):
    """The value of each need, from f at the eigenvalues, and from the eigenvectors."""

    need: Need
    values: np.ndarray
    vectors: np.ndarray

    def trace(self) -> np.ndarray:
        return self.values.sum(axis=1)

    def diagonal(self) -> np.ndarray:
        return self.values @ (np.abs(self.vectors) ** 2).T

    def entries(self) -> np.ndarray:
        rows, cols = self.need.rows, self.need.cols
        if len(rows) > len(self.vectors):
            return np.array([self._whole(one)[rows, cols] for one in self.values])
        return self.values @ (self.vectors[rows] * self.vectors[cols].conj()).T

    def whole(self) -> np.ndarray:
        return self._whole(self.values[0])[None]

    def _whole(self, values: np.ndarray) -> np.ndarray:
        return product(self.vectors * values, self.vectors.conj().T)

    def products(self) -> np.ndarray:
        coordinates = self.vectors.conj().T @ self.need.vectors
        return self.vectors @ (self.values[:, :, None] * coordinates)


def _sample(function: Function, eigenvalues: np.ndarray, noise: float | np.ndarray) -> _Samples:
    values = at_eigenvalues(function, eigenvalues, noise, AN_EIGENVALUE)
    moves = play(function, eigenvalues, values, noise)
    if np.isinf(moves).any():
        point = eigenvalues[np.isinf(moves)][0]
        raise ValueError(function.failure(point, np.inf, f"{AN_EIGENVALUE} up to rounding"))
    bends = np.abs(function(eigenvalues - noise) + function(eigenvalues + noise) - 2 * values)
    straight = np.fmax.reduce(bends, initial=0) <= moves.max() / 2 + 16 * EPS * np.abs(values).max()
    return _Samples(reading.real_if_possible(values), moves, bool(straight) or function.cut)


def _error(
    problem: Problem, samples: _Samples, eigenvalues: np.ndarray, vectors: np.ndarray, noise: float
) -> float:
    """A bound on each entry of f(A + E) - f(A), or of its product with the vectors.

    Write f = g + h, with g constant on each cluster of eigenvalues. On the spectra g has a
    Lipschitz constant L even where f has none, and ||g(A + E) - g(A)|| <= L ||E||_F. The rest, h,
    is no larger than the swing of f over a cluster.
    """
    values, n = samples.values, len(eigenvalues)
    gaps = np.diff(eigenvalues, prepend=-np.inf, append=np.inf) - 2 * noise
    edges = np.flatnonzero(gaps > 2 * noise)
    levels = values[edges[:-1]]
    frobenius = 2 * noise + np.sqrt(n) * problem.matrix.defect
    smooth = (np.abs(np.diff(levels)) * (frobenius / gaps[edges[1:-1]])).max(initial=0)
    swing = 2 * np.abs(values - np.repeat(levels, np.diff(edges))) + samples.play
    swings = np.maximum.reduceat(swing, edges[:-1])
    # The worst cluster, as at 0 for sqrt, enters an entry only through its share of those rows.
    worst = int(swings.argmax())
    first, end = edges[worst : worst + 2]
    share = (
        np.linalg.norm(vectors[:, first:end], axis=1).max() + 2 * noise / gaps[[first, end]].min()
    )
    swings[worst] *= min(share, 1) ** (1 if problem.need.vectors.size else 2)
    rest = swings[worst] + np.delete(swings, worst).max(initial=0)
    error = smooth + rest + 2 * (n + 16) * EPS * np.abs(values).max()
    b, unit = problem.need.vectors, problem.need.weight(np.inf)
    return float(error * unit * np.linalg.norm(b / unit, axis=0).max() if b.size else error)
