"""Dominant eigenvectors exactly, and probes for the rest.

For any orthonormal Q the trace is that of Q* f(A) Q plus the mean form of probes orthogonal to Q.
So the estimate is unbiased however rough the eigenvectors are; good ones remove the variance.
"""

import numpy as np
import scipy.linalg

from fastdiag.approximation import ritz
from fastdiag.core.errors import Unsuitable
from fastdiag.core.limits import EPS
from fastdiag.matrix.base import Matrix
from fastdiag.methods import dominant
from fastdiag.methods.offer import Offer
from fastdiag.methods.probing.lanczos import LANES
from fastdiag.methods.probing.sampler import Sampler
from fastdiag.methods.probing.sequential import QUANTILE, Sample, Upgrade, pursue
from fastdiag.quantities.diagonal import Diagonal, Trace
from fastdiag.quantities.entries import Entries
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import execution
from fastdiag.runtime.prices import price

_FIRST_RANK = 8
_MOST_RANK = 512
_WORTH_DOUBLING = 0.7  # the deviation that a doubled rank must leave for the next to be tried


def offer(problem: Problem, ceiling: float) -> Offer:
    problem.require(Trace, Diagonal, Entries)
    if not problem.matrix.hermitian:
        raise Unsuitable("it needs a Hermitian A")
    if not problem.need.summed:
        return dominant.offer(problem, ceiling)
    sampler = Sampler(problem, ceiling, "deflated")
    work = _work(sampler, _FIRST_RANK) + _work(sampler, 2 * _FIRST_RANK) + _plain_work(sampler)
    memory = _memory(sampler, _FIRST_RANK)
    return Offer(None, work, memory, "confidence", lambda b: _run(sampler, b), anytime=True)


def _steps(rank: int) -> int:
    return 2 * rank + 24


def _basis_work(matrix: Matrix, steps: int) -> float:
    return steps * (ritz.step_work(matrix) + price(streamed=15 * matrix.n * steps))


def _work(sampler: Sampler, rank: int) -> float:
    """Of the basis, of its forms, and of a first round of probes."""
    basis = _basis_work(sampler.problem.matrix, _steps(rank))
    return basis + (rank / LANES + 4) * sampler.block_work(sampler.steps())


def _plain_work(sampler: Sampler) -> float:
    """Of the probes, unless f is so large at an end of the spectrum that few vectors hold it."""
    problem, approximation = sampler.problem, sampler.approximation
    spread = 1 / np.sqrt(problem.matrix.n)
    if approximation is not None:
        peaks = np.array([np.abs(f(approximation.enclosure.ends)).max() for f in problem.functions])
        if (peaks / 10 > sampler.scale).all():
            return 0.0
    with np.errstate(all="ignore"):
        ratio = QUANTILE * spread * sampler.scale / problem.tolerance(sampler.scale)
    return min(np.nan_to_num(ratio).max(), 1e100) ** 2 / LANES * sampler.block_work(sampler.steps())


def _memory(sampler: Sampler, rank: int) -> float:
    matrix = sampler.problem.matrix
    return sampler.memory + (_steps(rank) + 3 * rank) * matrix.n * matrix.dtype.itemsize


def _run(sampler: Sampler, budget: float) -> Outcome:
    problem, partition = sampler.problem, sampler.partitioner.build(0)
    assert partition is not None
    samples = problem.options.samples
    samples = max(samples, LANES) if isinstance(samples, int) else None
    deviations: dict[int, np.ndarray] = {}  # of one probe, for each rank

    def make(rank: int) -> Sample:
        basis = _dominant_vectors(sampler, rank)
        deviations[rank] = np.zeros(0)
        return Sample(sampler, partition, samples, basis)

    def ladder(sample: Sample, target: np.ndarray) -> Upgrade | None:
        rank = max(deviations)
        deviations[rank] = now = sample.estimate.deviation * np.sqrt(sample.probes)
        gains = (now < _WORTH_DOUBLING * deviations.get(rank // 2, np.inf)).any()
        fits = _memory(sampler, 2 * rank) <= problem.options.max_memory
        if not gains or not fits or 2 * rank > min(_MOST_RANK, problem.matrix.n / 2):
            return None
        return Upgrade(2 * _work(sampler, 2 * rank), lambda: make(2 * rank))

    goal = sampler.goal(0, problem.tolerance(sampler.scale), known=False)
    sample, cause = pursue(make(_FIRST_RANK).start(goal, budget), ladder, budget)
    outcome = sample.outcome(cause)
    assert sample.basis is not None
    return outcome.but(degree=None, info={**outcome.info, "rank": len(sample.basis)})


def _dominant_vectors(sampler: Sampler, rank: int) -> np.ndarray:
    """As rows, the Ritz vectors at which f is largest."""
    problem, matrix = sampler.problem, sampler.problem.matrix
    vectors, projected = _reorthogonalised_lanczos(sampler, min(_steps(rank), matrix.n))
    nodes, coordinates = scipy.linalg.eigh_tridiagonal(*projected)
    sizes = np.nan_to_num([np.abs(function(nodes)) for function in problem.functions])
    scores = (sizes / np.maximum(sizes.max(axis=1), 1e-300)[:, None]).max(axis=0)
    best = np.argsort(-scores, kind="stable")[:rank]
    return np.ascontiguousarray(np.linalg.qr(vectors.T @ coordinates[:, best])[0].T)


def _reorthogonalised_lanczos(sampler: Sampler, steps: int) -> tuple[np.ndarray, tuple]:
    """ARPACK would insist on convergence, which is not needed, and could not be interrupted."""
    matrix, rng = sampler.problem.matrix, np.random.default_rng(0)
    vectors, alphas, betas = np.empty((steps, matrix.n), matrix.dtype), [], []
    image, size = np.zeros(matrix.n, matrix.dtype), 0.0
    for k in range(steps):
        execution.checkpoint()
        beta = float(scipy.linalg.norm(_orthogonal(image, vectors[:k]), check_finite=False))
        if beta <= 100 * EPS * size:  # an invariant subspace: go on in another
            beta, image = 0.0, _orthogonal(rng.standard_normal(matrix.n) + 0 * image, vectors[:k])
        vectors[k] = image / scipy.linalg.norm(image, check_finite=False)
        image = matrix.multiply(vectors[k])
        alphas.append(np.vdot(vectors[k], image).real)
        betas.append(beta)
        size = max(size, abs(alphas[-1]), beta)
    sampler.matvecs += steps
    sampler.spent += _basis_work(matrix, steps)
    return vectors, (np.array(alphas), np.array(betas[1:]))


def _orthogonal(vector: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Projects in place; twice is enough."""
    for _ in range(2):
        vector -= (rows @ vector.conj()).conj() @ rows
    return vector
