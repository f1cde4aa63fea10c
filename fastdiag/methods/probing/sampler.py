"""Price quadratic forms, and have them computed in blocks."""

import copy

import numpy as np

from fastdiag.approximation import ritz
from fastdiag.approximation.polynomial import Approximation
from fastdiag.core.errors import NearSingular, Unsuitable
from fastdiag.core.lazy import cached_property
from fastdiag.matrix.base import Matrix
from fastdiag.methods.offer import Outbid
from fastdiag.methods.probing import blocks
from fastdiag.methods.probing.lanczos import LANES, Stored
from fastdiag.methods.probing.partition import Partition, Partitioner
from fastdiag.methods.probing.quadrature import FEWEST_STEPS, Goal
from fastdiag.methods.probing.statistics import Round
from fastdiag.methods.recurrence import engine
from fastdiag.quantities.diagonal import Trace
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import execution, threads
from fastdiag.runtime.prices import price

QUADRATURE_SHARE = 0.3  # of the tolerance

_CALLS_OF_A_BLOCK, _CALLS_OF_A_STEP, _CALLS_OF_A_PROBE = 1000, 125, 150
_UNKNOWN_STEPS = 50
_MOST_STEPS = 4000


def least_work(matrix: Matrix) -> float:
    """The price of four short blocks: hardly any probing is cheaper, and it is known at once."""
    return 4 * (price(calls=_CALLS_OF_A_BLOCK) + (FEWEST_STEPS + 3) * _step_work(matrix))


def _step_work(matrix: Matrix) -> float:
    weight = matrix.real_terms
    if matrix.hermitian and matrix.has_entries:
        return price(calls=_CALLS_OF_A_STEP, streamed=weight * (15 * matrix.nnz + 60 * matrix.n))
    return weight * LANES * ritz.step_work(matrix)


class Sampler:
    """The forms of one problem, with a count of what they have cost.

    They come from Lanczos, or `by_moments` from the polynomial.
    """

    by_moments = False

    def __init__(self, problem: Problem, ceiling: float, label: str) -> None:
        problem.require(Trace)
        problem.require_no_peaks()
        if least_work(problem.matrix) > ceiling:
            raise Outbid
        self.problem, self._label = problem, label
        self.approximation = _approximation(problem)
        self.partitioner = Partitioner(problem.matrix)
        self.matvecs, self.spent, self._blocks = 0, 0.0, 0
        self._seen_steps: float | None = None

    @cached_property
    def scale(self) -> np.ndarray:
        """A guess at the trace."""
        if self.approximation is None:
            return np.full(len(self.problem.functions), float(self.problem.matrix.n))
        return self.problem.scale

    @cached_property
    def _proven_steps(self) -> int:
        assert self.approximation is not None
        accuracy = QUADRATURE_SHARE * self.problem.tolerance(self.scale) / self.problem.matrix.n
        degree = self.approximation.degree_for(accuracy)
        return degree // 2 + 1 if self.problem.matrix.hermitian else degree

    def with_moments(self) -> "Sampler | None":
        """A fresh one that goes `by_moments`, if the polynomial is proven and fine enough."""
        matrix, approximation = self.problem.matrix, self.approximation
        if not (matrix.hermitian and matrix.has_entries and approximation):
            return None
        floor = matrix.n * (approximation.floor + blocks.summing(approximation, matrix.n))
        fine = (floor <= QUADRATURE_SHARE / 10 * self.problem.tolerance(self.scale)).all()
        if not fine or approximation.error_kind != "bound" or self.problem.options.spectrum:
            return None
        other = copy.copy(self)
        other.by_moments = True
        return other if self._proven_steps <= _MOST_STEPS else None

    def steps(self, degree: float = 0) -> float:
        """About how many steps a block takes."""
        usual = self._seen_steps
        if self.by_moments:
            return usual or self._proven_steps
        if usual is None and self.approximation is None:
            usual = _UNKNOWN_STEPS
        elif usual is None:  # quadrature adapts to the spectrum, and beats its bound
            usual = min(self._proven_steps, 3 * self._proven_steps**0.6)
        return max(usual, self._first_steps(int(degree)), FEWEST_STEPS)

    def block_work(self, steps: float) -> float:
        if self.by_moments:
            one = engine.step_work(self.problem.matrix, 1) * steps + price(calls=_CALLS_OF_A_PROBE)
            return LANES * (one + price(streamed=60 * self.problem.matrix.n))
        step = _step_work(self.problem.matrix)
        rules = 400 * steps**2  # the eigenvalues of all on the way
        return (steps + 3) * step + price(calls=_CALLS_OF_A_BLOCK, scalar=rules)

    @cached_property
    def block_memory(self) -> float:
        matrix = self.problem.matrix
        vectors = 2.5 if matrix.hermitian and matrix.has_entries else 8
        if not matrix.hermitian:
            vectors += 3 * len(self.problem.functions) if self.approximation else _UNKNOWN_STEPS / 4
        return vectors * LANES * matrix.n * matrix.dtype.itemsize

    @property
    def memory(self) -> float:
        """On one thread; more run only where there is room."""
        matrix = self.problem.matrix
        layout = 1.3 * matrix.nnz * matrix.dtype.itemsize
        layout = engine.memory(matrix) if self.by_moments else layout
        return self.block_memory + layout + 16 * matrix.n

    def goal(self, degree: int, tolerance: np.ndarray, known: bool) -> Goal:
        """Unless the scale behind `tolerance` is `known`, each block goes by its own value."""
        problem, first = self.problem, self._first_steps(degree)
        share = QUADRATURE_SHARE / problem.matrix.n
        if self.approximation is not None and not all(f.named for f in problem.functions):
            first = max(first, self._steps_to_see(share * tolerance))
        if known or self.by_moments or not problem.matrix.hermitian and self.approximation:
            return Goal(0.0, share * tolerance, share * tolerance, first, _MOST_STEPS)
        floor = np.full(len(tolerance), share * problem.options.atol)
        relative = QUADRATURE_SHARE * problem.options.rtol
        return Goal(relative, floor, np.full(len(floor), np.inf), first, _MOST_STEPS)

    def _steps_to_see(self, accuracy: np.ndarray) -> int:
        """Few nodes may all miss a narrow peak of a callable, which its coefficients do show."""
        assert self.approximation is not None
        sizes = np.abs(self.approximation.coefficients(self.approximation.last_degree))
        degree = np.flatnonzero((sizes > accuracy[:, None]).any(axis=0)).max(initial=0)
        return min(int(degree) // 3, _MOST_STEPS // 4)

    def runner(
        self,
        partition: Partition,
        split: bool = False,
        basis: np.ndarray | None = None,
        control: Approximation | None = None,
    ) -> execution.Runner:
        problem, graph = self.problem, None
        if split and not self.partitioner.blind:
            pattern = problem.matrix.graph if partition.delta is None else None
            graph = () if pattern is None else (pattern.indptr, pattern.indices)
        shared = (
            problem.matrix.dtype,
            problem.functions,
            self.approximation,
            problem.options.spectrum,
        )
        source = blocks.ByMoments(self._recurrence, control) if self.by_moments else self._source
        job = blocks.Job(source, *shared, partition, graph, basis)
        return execution.Runner(problem.options, self._label, job)

    def round(
        self,
        runner: execution.Runner,
        counts: np.ndarray,
        random: bool,
        goal: Goal,
        budget: float,
        continuous: bool = False,
    ) -> Round:
        """The sum over the parts of the mean of `counts` forms, within what is left to spend."""
        chosen, work = np.repeat(np.arange(len(counts)), counts), budget - self.spent
        cuts = np.split(chosen, range(LANES, len(chosen), LANES))
        seeds = [(self._entropy, self._blocks + k) if random else None for k in range(len(cuts))]
        todo = [blocks.Block(*block, continuous) for block in zip(cuts, seeds, strict=True)]
        most = goal.most_steps
        while most > goal.first_steps and len(cuts) * self.block_work(most) > work:
            most = max(int(0.9 * most), goal.first_steps)
        goal = goal._replace(most_steps=max(most, 2 * FEWEST_STEPS))
        count = execution.chunk_count(len(cuts) * self.block_work(self.steps()))
        tasks = [(todo[start:stop], goal) for start, stop in execution.ranges(len(todo), count)]
        found = blocks.joined(
            list(runner.map(blocks.forms, tasks, len(tasks), self._most_threads()))
        )
        self._seen_steps = found.matvecs / len(chosen)
        self._blocks, self.matvecs = self._blocks + len(cuts), self.matvecs + found.matvecs
        self.spent += len(cuts) * self.block_work(self._seen_steps)
        return Round.of(found, counts)

    def _most_threads(self) -> int:
        if self.partitioner.blind:
            return 1  # a caller's operator need not be safe on two threads
        spare = (self.problem.options.max_memory - self.memory) / self.block_memory
        if _step_work(self.problem.matrix) < 1.5 * price(calls=_CALLS_OF_A_STEP):
            return 1  # the kernels are so short that threads would only fight for the GIL
        return int(np.clip(1 + spare, 1, threads.count()))

    @cached_property
    def _source(self) -> Stored | Matrix:
        matrix = self.problem.matrix
        return Stored.of(matrix) if matrix.hermitian and not self.partitioner.blind else matrix

    @cached_property
    def _recurrence(self) -> engine.Recurrence:
        return engine.Recurrence(self.problem.matrix, self.problem.approximation.enclosure)

    @cached_property
    def _entropy(self) -> int:
        return int(np.random.default_rng(self.problem.options.rng).integers(2**63))

    def _first_steps(self, degree: int) -> int:
        """The paper's 2k; for a high degree, no more than make the rule exact for it."""
        return max(
            min(2 * degree, 64), degree // 2 + 1 if self.problem.matrix.hermitian else degree
        )


def _approximation(problem: Problem) -> Approximation | None:
    """Quadrature needs no polynomial, unless it takes one to rule out a singularity."""
    try:
        return problem.approximation
    except Unsuitable as failure:
        functions = problem.functions
        singular = any(f.cut or any(not complex(p).imag for p in f.poles) for f in functions)
        if problem.matrix.hermitian and (singular or isinstance(failure, NearSingular)):
            raise
        return None
