"""f of a Hermitian matrix from its eigenvalues, with LAPACK's backward error carried through f.

The premise is that the computed eigenpairs are those of some A + E, where E has a 2-norm of at
most `noise` = (n + 16) eps ||A|| and a Frobenius norm of at most twice that. LAPACK proves such a
bound but leaves its constant open; this one is empirical, with room to spare.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from fastdiag.approximation.dense import at_eigenvalues, check_promise, play
from fastdiag.approximation.function import Function
from fastdiag.approximation.series import EPS
from fastdiag.methods.dense import graded, reading
from fastdiag.methods.offer import Outcome
from fastdiag.problem import Problem


class _Samples(NamedTuple):
    """f at the computed eigenvalues, and how far f at each true one can be from that."""

    values: np.ndarray
    play: np.ndarray
    tame: bool  # whether f has no features between the samples, so that `play` is a bound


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
    """The bound, unless only an estimate for each entry can meet the tolerance."""
    array = problem.matrix.csr.toarray()
    is_graded = graded.is_graded(array)
    try:
        outcome, pairs = _bounded(problem, array)
    except ValueError:
        if not is_graded:
            raise
        return _estimated(problem, graded.eigenpairs(array))
    if outcome.meets(problem) or outcome.overflows and not is_graded:
        return outcome
    with contextlib.suppress(ValueError):
        if is_graded or problem.quantity == "trace":
            pairs = graded.eigenpairs(array)
        closer = _estimated(problem, pairs)
        if closer.meets(problem) or is_graded and not (outcome.error <= 100 * closer.error).all():
            return closer
    return outcome


def _bounded(problem: Problem, array: np.ndarray) -> tuple[Outcome, tuple[np.ndarray, np.ndarray]]:
    if problem.quantity == "trace":
        eigenvalues, vectors = np.linalg.eigvalsh(array), np.zeros((0, 0))
    else:
        eigenvalues, vectors = np.linalg.eigh(array)
    noise = max((len(array) + 16) * EPS * np.abs(eigenvalues).max() + problem.matrix.defect, 1e-300)
    check_promise(problem.options.spectrum, eigenvalues, noise)
    samples = [_sample(function, eigenvalues, noise) for function in problem.functions]
    if problem.quantity == "trace":  # Weyl: each eigenvalue moves by at most ||E||
        errors = [(one.play + 16 * EPS * np.abs(one.values)).sum() for one in samples]
    else:
        errors = [_error(problem, one, eigenvalues, vectors, noise) for one in samples]
    kind = "bound" if all(one.tame for one in samples) else "estimate"
    return _outcome(problem, samples, vectors, errors, kind), (eigenvalues, vectors)


def _estimated(problem: Problem, pairs: tuple[np.ndarray, np.ndarray]) -> Outcome:
    residual = graded.Residual(problem.matrix, *pairs)
    check_promise(problem.options.spectrum, residual.eigenvalues, residual.noise.max())
    samples = [_sample(f, residual.eigenvalues, residual.noise) for f in problem.functions]
    errors = [
        reading.gathered(
            problem, residual.errors(one.values, one.play, problem.quantity == "trace")
        )
        for one in samples
    ]
    return _outcome(problem, samples, residual.vectors, errors, "estimate")


def _outcome(
    problem: Problem, samples: list[_Samples], vectors: np.ndarray, errors: list, kind: str
) -> Outcome:
    values, error = np.array([one.values for one in samples]), np.array(errors)
    if problem.quantity == "trace":
        return reading.outcome(problem, values.sum(axis=1), error, kind, values)
    diagonals = values @ (np.abs(vectors) ** 2).T
    value = diagonals if problem.quantity == "diagonal" else _read(problem, values[0], vectors)
    return reading.outcome(problem, value, error, kind, diagonals[0])


def _read(problem: Problem, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if problem.quantity == "apply":
        return (vectors @ (values[:, None] * (vectors.conj().T @ problem.vectors)))[None]
    if problem.quantity == "entries" and len(problem.rows) <= len(values):
        return ((vectors[problem.rows] * vectors[problem.cols].conj()) @ values)[None]
    return reading.read(problem, (vectors * values) @ vectors.conj().T)[None]


def _sample(function: Function, eigenvalues: np.ndarray, noise: float | np.ndarray) -> _Samples:
    values = at_eigenvalues(function, eigenvalues, noise, reading.AN_EIGENVALUE)
    moves = play(function, eigenvalues, values, noise)
    if np.isinf(moves).any():
        point = eigenvalues[np.isinf(moves)][0]
        raise ValueError(function.failure(point, np.inf, f"{reading.AN_EIGENVALUE} up to rounding"))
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
    swings[worst] *= min(share, 1) ** (1 if problem.quantity == "apply" else 2)
    rest = swings[worst] + np.delete(swings, worst).max(initial=0)
    error = smooth + rest + 2 * (n + 16) * EPS * np.abs(values).max()
    if problem.quantity != "apply":
        return float(error)
    unit = np.abs(problem.vectors).max()
    return float(error * unit * np.linalg.norm(problem.vectors / unit, axis=0).max())
