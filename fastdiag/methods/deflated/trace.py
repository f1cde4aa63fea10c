"""Hutchinson's estimator with deflation, as in Hutch++ (Meyer, Musco, Musco and Woodruff, 2021).

For any orthonormal Q, and with P = I - QQ*,

    tr f(A) = tr Q* f(A) Q + E (Pv)* f(A) (Pv)

over Rademacher vectors v. So the estimate is unbiased however far Q is from eigenvectors; good ones
remove the variance. Q holds Ritz vectors of the Hermitian A, where Hutch++ takes a sketch of f(A).
The *rank* is their number. A *probe* is one Pv, and the *form* of a vector x is x* f(A) x, which
Lanczos quadrature evaluates for blocks of `LANES` vectors.
"""

import functools
from collections.abc import Iterator

import numpy as np

from fastdiag.candidates import Budget, Candidate
from fastdiag.core import Staged, fixed_generator
from fastdiag.krylov import Arnoldi
from fastdiag.matrix.base import Matrix
from fastdiag.pattern.partition import Partition
from fastdiag.quantities import Outcome, Problem
from fastdiag.runtime import cost
from fastdiag.sampling import (
    LANES,
    Hutchinson,
    Refinement,
    Sample,
    Sampler,
    monte_carlo,
    sampler_for,
)
from fastdiag.sampling.hutchinson import QUANTILE
from fastdiag.scalar.function import values_at

# These are heuristic.
_FIRST_RANK = 8
_MAX_RANK = 512
_WORTH_DOUBLING = 0.7  # the rank doubles again only if that last cut the deviation to this share


def estimate(problem: Problem) -> Staged[Candidate]:
    """Yield lower bounds on the work, and return the candidate for a trace.

    Its work allows for one doubling of the rank. Sampling can stop within any budget (`anytime`).
    """
    yield min(_basis_work(problem.matrix, _steps(2 * _FIRST_RANK)), problem.options.max_work)
    sampler = yield from sampler_for(problem)
    work = _work(sampler, _FIRST_RANK) + _work(sampler, 2 * _FIRST_RANK) + _sampling_work(sampler)
    run = functools.partial(_run, sampler)
    return Candidate(run, work, _memory(sampler, _FIRST_RANK), "confidence", anytime=True)


def _steps(rank: int) -> int:
    """The Lanczos steps that are taken for a basis of this rank."""
    return 2 * rank + 24


def _basis_work(matrix: Matrix, steps: int) -> float:
    """The cost of so many Lanczos steps with full reorthogonalisation."""
    return steps * (matrix.product_work + cost(streamed=15 * matrix.n * steps))


def _work(sampler: Sampler, rank: int) -> float:
    """The work of the basis, of its forms, and of a first round of probes."""
    blocks = rank / LANES + 4
    return _basis_work(sampler.problem.matrix, _steps(rank)) + blocks * sampler.block_work()


def _sampling_work(sampler: Sampler) -> float:
    """The work of the probes, if one form has the standard deviation trace / sqrt(n).

    It is 0 if f is so large at an end of the spectrum that few eigenvalues must make up the trace.
    """
    problem, approximation = sampler.problem, sampler.approximation
    if approximation is not None:
        peaks = np.abs(values_at(problem.functions, approximation.enclosure.ends)).max(axis=1)
        if (peaks / 10 > sampler.scale).all():
            return 0.0
    ratio = QUANTILE * sampler.scale / np.sqrt(problem.matrix.n) / sampler.tolerance
    return min(np.nan_to_num(ratio).max(), 1e100) ** 2 / LANES * sampler.block_work()


def _memory(sampler: Sampler, rank: int) -> float:
    """The bytes of the sampler, the Lanczos basis, and three arrays of the size of Q."""
    matrix = sampler.problem.matrix
    return sampler.memory + (_steps(rank) + 3 * rank) * matrix.n * matrix.dtype.itemsize


def _run(sampler: Sampler, budget: Budget) -> Iterator[Outcome]:
    """Run Hutchinson's estimator, whose refinement is to double the rank."""
    problem, matrix = sampler.problem, sampler.problem.matrix
    samples = problem.options.samples
    samples = max(samples, LANES) if isinstance(samples, int) else None
    deviations: dict[int, np.ndarray] = {}  # of one form, for each rank that has been tried

    def make(rank: int) -> Sample:
        deviations[rank] = np.zeros(0)  # not yet known
        basis = _dominant_vectors(sampler, rank)
        return Sample(sampler, Partition.trivial(matrix.n), samples, basis)

    def refine(sample: Sample, target: np.ndarray) -> Refinement | None:
        rank = max(deviations)
        deviations[rank] = sample.estimate.standard_error * np.sqrt(sample.probes)
        # Double only if the last doubling paid, and the new basis fits memory and the caps.
        gains = (deviations[rank] < _WORTH_DOUBLING * deviations.get(rank // 2, np.inf)).any()
        fits = _memory(sampler, 2 * rank) <= matrix.memory.left
        if not gains or not fits or 2 * rank > min(_MAX_RANK, matrix.n / 2):
            return None
        return Refinement(2 * _work(sampler, 2 * rank), lambda: make(2 * rank))

    outcome = monte_carlo(Hutchinson(make(_FIRST_RANK), refine), problem, budget)
    yield outcome.but(degree=None, info={**outcome.info, "rank": min(max(deviations), matrix.n)})


def _dominant_vectors(sampler: Sampler, rank: int) -> np.ndarray:
    """The `rank` Ritz vectors at whose Ritz values |f| is largest, as orthonormal rows.

    They come from Lanczos with full reorthogonalisation, which is Arnoldi on a Hermitian matrix.
    ARPACK would insist on convergence, which is not needed, and could not be interrupted.
    """
    problem, matrix, generator = sampler.problem, sampler.problem.matrix, fixed_generator()
    steps = min(_steps(rank), matrix.n)
    start = generator.standard_normal(matrix.n).astype(matrix.dtype)
    lanczos = Arnoldi(matrix.multiply, start, steps)
    lanczos.extend(steps)
    while lanczos.steps < steps:
        lanczos.restart(generator.standard_normal(matrix.n).astype(matrix.dtype))
        lanczos.extend(steps)
    sampler.matvecs += steps
    sampler.spent += _basis_work(matrix, steps)
    nodes, coordinates = np.linalg.eigh(lanczos.hessenberg[:steps])
    sizes = np.nan_to_num(np.abs(values_at(problem.functions, nodes)))
    scores = (sizes / np.maximum(sizes.max(axis=1), 1e-300)[:, None]).max(axis=0)
    best = np.argsort(-scores, kind="stable")[:rank]
    return np.ascontiguousarray(np.linalg.qr(lanczos.basis[:steps].T @ coordinates[:, best])[0].T)
