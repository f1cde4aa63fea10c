"""f of a Hermitian matrix from its eigenvalues, with LAPACK's backward error carried through f.

The premise is that the computed eigenpairs are those of some A + E, where E has a 2-norm of at
most `noise` = (n + 16) eps ||A|| and a Frobenius norm of at most twice that. LAPACK proves such a
bound but leaves its constant open; this one is empirical, with room to spare.
"""

from typing import NamedTuple

import numpy as np

from fastdiag.approximation.dense import at_eigenvalues, check_promise
from fastdiag.approximation.function import Function
from fastdiag.approximation.series import EPS
from fastdiag.methods.dense import reading
from fastdiag.methods.offer import Outcome
from fastdiag.problem import Problem


class _Samples(NamedTuple):
    """f at the computed eigenvalues, and how far f at each true one can be from that."""

    values: np.ndarray
    play: np.ndarray
    tame: bool  # whether f has no features between the samples, so that `play` is a bound
    linear: bool  # whether f is close to a straight line within the noise of each eigenvalue


def price(problem: Problem) -> tuple[float, float]:
    """Work and memory. The weights are empirical."""
    n, matrix = float(problem.matrix.n), problem.matrix
    if problem.quantity == "trace":
        work, arrays = 1.5 * n**3 + 700 * n**2, 2
    else:
        work, arrays = 3 * n**3 + 1800 * n**2, 8
    if problem.quantity == "funm":
        work, arrays = work + n**3 + 600 * n**2, 10
    work += min(n**3, 60 * n * len(problem.rows)) + 2 * n * problem.vectors.size
    memory = matrix.dtype.itemsize * (arrays * n**2 + 3 * problem.vectors.size)
    return work * (3 if matrix.is_complex else 1) + 2e6 * len(problem.functions), memory


def solve(problem: Problem) -> Outcome:
    matrix = problem.matrix
    if problem.quantity == "trace":
        eigenvalues, vectors = np.linalg.eigvalsh(matrix.csr.toarray()), np.zeros((0, 0))
    else:
        eigenvalues, vectors = np.linalg.eigh(matrix.csr.toarray())
    noise = max((matrix.n + 16) * EPS * np.abs(eigenvalues).max() + matrix.defect, 1e-300)
    check_promise(problem.options.spectrum, eigenvalues, noise)
    with np.errstate(over="ignore", invalid="ignore"):  # the caller reports an overflow
        samples = [_sample(function, eigenvalues, noise) for function in problem.functions]
        values = np.array([one.values for one in samples])
        kind = "bound" if all(one.tame for one in samples) else "estimate"
        if problem.quantity == "trace":  # Weyl: each eigenvalue moves by at most ||E||
            error = np.array([(one.play + 16 * EPS * np.abs(one.values)).sum() for one in samples])
            return reading.outcome(problem, values.sum(axis=1), error, kind, values)
        error = np.array([_error(problem, one, eigenvalues, vectors, noise) for one in samples])
        diagonals = values @ (np.abs(vectors) ** 2).T
        value = diagonals if problem.quantity == "diagonal" else _read(problem, values[0], vectors)
        outcome = reading.outcome(problem, value, error, kind, diagonals[0])
        if outcome.meets(problem) or not all(one.linear for one in samples):
            return outcome
        closer = np.array(
            [_first_order(problem, one, eigenvalues, vectors, noise) for one in samples]
        )
        if not (closer <= problem.tolerance(outcome.scale)).all():
            return outcome
        return reading.outcome(problem, value, closer, "estimate", diagonals[0])


def _read(problem: Problem, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if problem.quantity == "apply":
        return (vectors @ (values[:, None] * (vectors.conj().T @ problem.vectors)))[None]
    if problem.quantity == "entries" and len(problem.rows) <= len(values):
        return ((vectors[problem.rows] * vectors[problem.cols].conj()) @ values)[None]
    return reading.read(problem, (vectors * values) @ vectors.conj().T)[None]


def _sample(function: Function, eigenvalues: np.ndarray, noise: float) -> _Samples:
    values = at_eigenvalues(function, eigenvalues, noise, reading.AN_EIGENVALUE)
    points = np.array([eigenvalues - noise, eigenvalues + noise])
    beside = function(points)
    undefined = np.isnan(beside)
    if undefined.any():  # the domain of f ends here, and A is taken to lie within it
        beside = np.where(undefined, values, beside)
        at_zero = undefined & (np.abs(eigenvalues) <= noise)
        beside = np.where(at_zero & ~np.isnan(function(0.0)), function(0.0), beside)
    if np.isinf(beside).any():
        point = eigenvalues[np.isinf(beside).any(axis=0)][0]
        raise ValueError(function.failure(point, np.inf, f"{reading.AN_EIGENVALUE} up to rounding"))
    moves = beside - values
    play = np.abs(moves).max(axis=0)
    bend = np.abs(moves.sum(axis=0)).max()
    size = np.abs(values).max()
    straight = bool(bend <= play.max() / 2 + 16 * EPS * size)
    linear = straight and bool(play.max() <= 1e-3 * size)
    return _Samples(reading.real_if_possible(values), play, straight or function.cut, linear)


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
    swings[worst] *= min(share, 1) ** (1 if problem.quantity == "apply" else 2)
    rest = swings[worst] + np.delete(swings, worst).max(initial=0)
    error = smooth + rest + 2 * (n + 16) * EPS * np.abs(values).max()
    if problem.quantity != "apply":
        return float(error)
    unit = np.abs(problem.vectors).max()
    return float(error * unit * np.linalg.norm(problem.vectors / unit, axis=0).max())


def _first_order(
    problem: Problem, samples: _Samples, eigenvalues: np.ndarray, vectors: np.ndarray, noise: float
) -> float:
    """An estimate that is far below the bound where f is steep at a few eigenvalues only.

    In the basis of the eigenvectors, f(A + E) - f(A) is E times the divided differences of f, entry
    by entry. Cauchy and Schwarz part the two, and the residual of the eigenpairs stands in for E.
    """
    values, play, matrix = samples.values, samples.play, problem.matrix
    unit = np.abs(values).max() or 1.0
    steps = (np.abs(values - values[:, None]) + play + play[:, None]) / unit
    slopes = steps / np.maximum(np.abs(eigenvalues - eigenvalues[:, None]) / noise, 2)
    residual = np.linalg.norm((matrix.multiply(vectors) - vectors * eigenvalues) / noise)
    change = 2 * residual + (16 / (matrix.n + 16)) + np.sqrt(matrix.n) * matrix.defect / noise
    left, size = np.abs(vectors) ** 2, 1.0
    right = left.T
    if problem.quantity == "apply":
        size = np.abs(problem.vectors).max()
        right = np.abs(vectors.conj().T @ (problem.vectors / size)) ** 2
    coupling = change * np.sqrt((left @ (slopes**2 @ right)).max())
    rounding = 2 * (matrix.n + 16) * EPS * np.sqrt(right.sum(axis=0).max())
    return float(unit * size * (coupling + rounding))
