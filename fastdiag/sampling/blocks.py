"""What one thread or worker does with its blocks of probes."""

from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation.polynomial import Approximation
from fastdiag.core.limits import EPS
from fastdiag.matrix.base import Matrix
from fastdiag.pattern.partition import Partition
from fastdiag.projection import arnoldi
from fastdiag.projection.task import new_task
from fastdiag.recurrence.engine import Recurrence
from fastdiag.runtime import execution, threads
from fastdiag.sampling.batched_lanczos import LANES, BatchedLanczos, Stored, new_block
from fastdiag.sampling.quadrature import Forms, Gauss, Goal
from fastdiag.scalar.function import Function
from fastdiag_kernels.krylov.lanczos import fill_probes

_MOST_ARNOLDI_STEPS = 300


class ByMoments(NamedTuple):
    """The kernel of the recurrence, and polynomials to leave out of the forms, if any."""

    recurrence: Recurrence
    control: Approximation | None
    hermitian: bool = True


class Job(NamedTuple):
    """What all blocks share.

    Attributes
    ----------
    source
        `Stored` or `ByMoments` for a Hermitian matrix with entries.
    graph
        For a split, the arrays that `Partition.surroundings` takes; else None.
    basis
        Orthonormal rows that are projected out of random probes, or None.
    """

    source: Stored | ByMoments | Matrix
    dtype: np.dtype
    functions: tuple[Function, ...]
    approximation: Approximation | None
    promise: tuple[float, float] | None
    partition: Partition
    graph: tuple[np.ndarray, ...] | None
    basis: np.ndarray | None


class Block(NamedTuple):
    """The part of each probe, and the seed of their signs.

    Without a seed the signs are all 1; or, if there is a basis, `chosen` picks rows of that.
    With `continuous`, a probe of all rows is a random direction in place of signs.
    """

    chosen: np.ndarray
    seed: tuple[int, ...] | None
    continuous: bool


def forms(job: Job, blocks: list[Block], goal: Goal) -> Forms:
    with threads.serial_blas():  # an executor's worker has its own setting
        return joined([_block_forms(job, block, goal) for block in blocks])


def joined(pieces: list[Forms]) -> Forms:
    *arrays, matvecs, degrees = zip(*pieces, strict=True)
    values, errors, rounding = map(np.hstack, arrays)
    return Forms(values, errors, rounding, sum(matvecs), min(degrees))


def _block_forms(job: Job, block: Block, goal: Goal) -> Forms:
    probes, masks, count = _probes(job, block), _masks(job, block), len(block.chosen)
    source = job.source
    if isinstance(source, ByMoments):
        return _by_moments(source, cast(Approximation, job.approximation), probes[:, :count], goal)
    if source.hermitian:
        lanczos = BatchedLanczos(source, probes, masks)
        found = Gauss(lanczos, job.functions, job.approximation, job.promise).settle(goal)
        return Forms._make([*(array[:, :count] for array in found[:3]), *found[3:]])
    matrix = cast(Matrix, source)
    if job.approximation is None:
        return joined([_by_arnoldi(matrix, job, probe, goal) for probe in probes.T[:count]])
    if not len(masks):
        return _by_polynomial(matrix.csr, job.approximation, probes[:, :count], goal)
    pieces = []
    for lane in range(count):
        rows = np.flatnonzero(masks >> lane & 1)
        submatrix, probe = matrix.principal(rows), probes[rows, lane : lane + 1]
        pieces.append(_by_polynomial(submatrix, job.approximation, probe, goal))
    return joined(pieces)


def _probes(job: Job, block: Block) -> np.ndarray:
    parts, basis = job.partition.parts, job.basis
    probes = new_block(len(parts), job.dtype)
    if basis is not None and block.seed is None:
        probes[:, : len(block.chosen)] = basis[block.chosen].T
        return probes
    signs = np.zeros(len(parts), np.uint8)
    if block.seed is not None:
        signs[:] = np.frombuffer(np.random.default_rng(block.seed).bytes(len(parts)), np.uint8)
    chosen = np.full(LANES, -1)
    chosen[: len(block.chosen)] = block.chosen
    fill_probes(parts, chosen, signs, probes)
    if block.continuous:
        normal = np.random.default_rng(block.seed).standard_normal((len(parts), len(block.chosen)))
        probes[:, : len(block.chosen)] = normal / np.sqrt((normal**2).mean(axis=0))
    for _ in range(0 if basis is None else 2):  # twice, to leave only rounding
        probes -= basis.T @ (basis.conj() @ probes)  # type: ignore[union-attr]
    return probes


def _masks(job: Job, block: Block) -> np.ndarray:
    if job.graph is None:
        return np.zeros(0, np.uint8)
    masks = np.zeros(len(job.partition.parts), np.uint8)
    for part in np.unique(block.chosen):
        bits = np.packbits(block.chosen == part, bitorder="little")[0]
        masks[job.partition.surroundings(part, job.graph)] |= bits
    return masks


def summing(approximation: Approximation, n: int) -> np.ndarray:
    """What the long sums of a probe's moments add to the rounding of a form."""
    sizes = np.abs(approximation.coefficients(approximation.last_degree))
    return EPS * (n / 2 + 32) * sizes.sum(axis=1)


def _by_moments(
    source: ByMoments, approximation: Approximation, probes: np.ndarray, goal: Goal
) -> Forms:
    parts = approximation, source.control
    degree = min(approximation.degree_for(goal.floor), 2 * goal.most_steps)
    degree = max(degree, source.control.last_degree if source.control else 1)
    degree += degree % 2
    moments = np.array([source.recurrence.moments(probe.real, degree) for probe in probes.T]).T
    moments[1:] *= 2
    values = approximation.coefficients(degree) @ moments
    if source.control:
        values -= source.control.coefficients(degree) @ moments
    rounding = sum(one.rounding(degree) + summing(one, len(probes)) for one in parts if one)
    errors = (
        np.outer(size, moments[0])
        for size in (approximation.truncation(degree) + rounding, rounding)
    )
    return Forms(values, next(errors), next(errors), degree // 2 * probes.shape[1], degree)


def _by_polynomial(
    csr: sp.csr_array, approximation: Approximation, probes: np.ndarray, goal: Goal
) -> Forms:
    """Any of the three norms bounds a form, times the largest entry and the sum of all."""
    execution.checkpoint()
    degree = max(approximation.degree_for(goal.floor), goal.first_steps)
    degree = min(degree, approximation.last_degree, max(goal.most_steps, goal.first_steps))
    terms = approximation.times(csr, probes, degree) * probes
    values = np.ascontiguousarray(terms.transpose(0, 2, 1)).sum(axis=2)
    norms = np.abs(probes).sum(axis=0) * np.abs(probes).max(axis=0)
    errors = (
        np.outer(size(degree), norms) for size in (approximation.error, approximation.rounding)
    )
    return Forms(values, next(errors), next(errors), degree * probes.shape[1], degree)


def _by_arnoldi(matrix: Matrix, job: Job, probe: np.ndarray, goal: Goal) -> Forms:
    norm, most = np.vdot(probe, probe).real, min(goal.most_steps, _MOST_ARNOLDI_STEPS)
    unit, results, matvecs = probe / np.sqrt(norm), [], 0
    for function, floor, ceiling in zip(job.functions, goal.floor, goal.ceiling, strict=True):
        task = new_task(matrix, function, goal.relative if np.isinf(ceiling) else 0.0, floor, most)
        image, iterate, steps = arnoldi.product(task, unit)
        results.append((unit @ image, iterate.error, iterate.rounding))
        matvecs += steps
    values, errors, rounding = (norm * np.array(one)[:, None] for one in zip(*results, strict=True))
    return Forms(values, errors, rounding, matvecs, 0)
