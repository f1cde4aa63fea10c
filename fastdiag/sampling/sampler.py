"""The quadratic forms v* f(A) v of one problem: what they cost, and their computation in blocks."""

import copy

import numpy as np

from fastdiag.approximation import Approximation
from fastdiag.core import Staged, Unsuitable, cached_property
from fastdiag.core.errors import NearSingular
from fastdiag.matrix.base import Matrix
from fastdiag.pattern.partition import Partition
from fastdiag.quantities import Problem
from fastdiag.recurrence import engine
from fastdiag.runtime import cost, execution
from fastdiag.sampling import blocks
from fastdiag.sampling.batched_lanczos import LANES, Stored
from fastdiag.sampling.quadrature import FEWEST_STEPS, Goal
from fastdiag.sampling.statistics import Round

QUADRATURE_SHARE = 0.3  # of the tolerance
MOST_STEPS = 4000

_CALLS_OF_A_BLOCK, _CALLS_OF_A_STEP, _CALLS_OF_A_PROBE = 1000, 125, 150
_UNKNOWN_STEPS = 50


def sampler_for(problem: Problem) -> Staged["Sampler"]:
    """Quadrature needs no polynomial, unless it takes one to rule out a singularity."""
    yield 4 * (cost(calls=_CALLS_OF_A_BLOCK) + (FEWEST_STEPS + 3) * _step_work(problem.matrix))
    try:
        return Sampler(problem, (yield from problem.fit()))
    except Unsuitable as failure:
        singular = any(f.named and f.real_singular_points() for f in problem.functions)
        if problem.matrix.hermitian and (singular or isinstance(failure, NearSingular)):
            raise
        return Sampler(problem, None)


def _step_work(matrix: Matrix) -> float:
    """The cost of one step on a block."""
    if matrix.hermitian and matrix.has_entries:
        kernel = cost(batched_lanczos=matrix.nnz, streamed=60 * matrix.n)
        return cost(calls=_CALLS_OF_A_STEP) + matrix.real_terms * kernel
    return LANES * matrix.product_work


class Sampler:
    """The forms come from Lanczos quadrature, or `by_moments` from the polynomial.

    Attributes
    ----------
    scale, tolerance
        A guess at the trace, and the absolute tolerance for that.
    matvecs, spent
        The products and the work so far.
    """

    by_moments = False

    def __init__(self, problem: Problem, approximation: Approximation | None) -> None:
        self.problem, self.approximation, self._matrix = problem, approximation, problem.matrix
        guessable = approximation or problem.known_scale is not None
        self.scale = (
            problem.scale if guessable else np.full(len(problem.functions), 1.0 * self._matrix.n)
        )
        self.tolerance = problem.caution * problem.tolerance_at(self.scale)
        self.matvecs, self.spent, self._blocks = 0, 0.0, 0
        self._seen_steps: float | None = None

    @cached_property
    def _proven_steps(self) -> int:
        degree = self.problem.approximation.degree_for(
            QUADRATURE_SHARE * self.tolerance / self._matrix.n
        )
        return degree // 2 + 1 if self._matrix.hermitian else degree

    def with_moments(self) -> "Sampler | None":
        """A fresh sampler that goes `by_moments`, if the polynomial is proven and fine enough."""
        matrix, approximation = self._matrix, self.approximation
        if not (matrix.hermitian and matrix.has_entries and approximation):
            return None
        floor = matrix.n * (approximation.floor + blocks.summing(approximation, matrix.n))
        fine = (floor <= QUADRATURE_SHARE / 10 * self.tolerance).all()
        if not fine or approximation.error_kind != "bound" or self.problem.options.spectrum:
            return None
        other = copy.copy(self)
        other.by_moments = True
        return other if self._proven_steps <= MOST_STEPS else None

    def steps(self, degree: float = 0) -> float:
        """About how many steps a block takes, on a partition of this degree."""
        usual = self._seen_steps
        if self.by_moments:
            return usual or self._proven_steps
        if usual is None and self.approximation is None:
            usual = _UNKNOWN_STEPS
        elif usual is None:  # quadrature beats its bound where f is steep only at an end
            inner = any(f.frequency or f.poles and not f.monotone for f in self.problem.functions)
            usual = (
                self._proven_steps
                if inner
                else min(self._proven_steps, 3 * self._proven_steps**0.6)
            )
        return max(usual, self._first_steps(int(degree)), FEWEST_STEPS)

    def block_work(self, steps: float | None = None) -> float:
        """The cost of a block with so many steps, by default the usual number."""
        matrix, steps = self._matrix, self.steps() if steps is None else steps
        if self.by_moments:
            one = engine.step_work(matrix, 1) * steps + cost(calls=_CALLS_OF_A_PROBE)
            return LANES * (one + cost(streamed=60 * matrix.n))
        rules = 400 * steps**2  # the eigenvalues of all on the way
        return (steps + 3) * _step_work(matrix) + cost(calls=_CALLS_OF_A_BLOCK, scalar=rules)

    @cached_property
    def _block_memory(self) -> float:
        matrix = self._matrix
        vectors = 2.5 if matrix.hermitian and matrix.has_entries else 8
        if not matrix.hermitian:
            vectors += 3 * len(self.problem.functions) if self.approximation else _UNKNOWN_STEPS / 4
        return vectors * LANES * matrix.n * matrix.dtype.itemsize

    @property
    def memory(self) -> float:
        """The bytes on one thread. More threads run only where there is room."""
        matrix = self._matrix
        layout = (
            engine.memory(matrix) if self.by_moments else 1.3 * matrix.nnz * matrix.dtype.itemsize
        )
        return self._block_memory + layout + 16 * matrix.n

    def goal(self, degree: int, tolerance: np.ndarray | None = None) -> Goal:
        """Without a `tolerance`, and with a guessed scale, each block goes by its own value."""
        problem, first = self.problem, self._first_steps(degree)
        absolute = tolerance is not None or problem.known_scale is not None or self.by_moments
        share = QUADRATURE_SHARE / self._matrix.n
        accuracy = share * (self.tolerance if tolerance is None else tolerance)
        if self.approximation is not None and not all(f.named for f in problem.functions):
            # Few nodes may all miss a narrow peak of a callable, which its coefficients do show.
            sizes = np.abs(self.approximation.series.coefficients)
            last = np.flatnonzero((sizes > accuracy[:, None]).any(axis=0)).max(initial=0)
            first = max(first, min(int(last) // 3, MOST_STEPS // 4))
        if absolute or not self._matrix.hermitian and self.approximation:
            return Goal(0.0, accuracy, accuracy, first, MOST_STEPS)
        floor = np.full(len(accuracy), share * problem.options.atol)
        relative = QUADRATURE_SHARE * problem.options.rtol
        return Goal(relative, floor, np.full(len(floor), np.inf), first, MOST_STEPS)

    def runner(
        self,
        partition: Partition,
        split: bool = False,
        basis: np.ndarray | None = None,
        control: Approximation | None = None,
    ) -> execution.Runner:
        """The runner of the blocks, with a `blocks.Job` of these arguments."""
        problem, matrix, graph = self.problem, self._matrix, None
        if split:
            marks = matrix.pattern.graph if partition.delta is None else None
            graph = () if marks is None else (marks.indptr, marks.indices)
        source = blocks.ByMoments(self._recurrence, control) if self.by_moments else self._source
        shared = matrix.dtype, problem.functions, self.approximation, problem.options.spectrum
        return execution.Runner(
            problem.options, "probes", blocks.Job(source, *shared, partition, graph, basis)
        )

    def round(
        self,
        runner: execution.Runner,
        counts: np.ndarray,
        random: bool,
        goal: Goal,
        continuous: bool = False,
    ) -> Round:
        """The sum over the parts of the mean of `counts` forms. `max_work` limits their steps."""
        chosen, left = (
            np.repeat(np.arange(len(counts)), counts),
            self.problem.options.max_work - self.spent,
        )
        cuts = np.split(chosen, range(LANES, len(chosen), LANES))
        seeds = [(self._entropy, self._blocks + k) if random else None for k in range(len(cuts))]
        todo = [blocks.Block(*block, continuous) for block in zip(cuts, seeds, strict=True)]
        most = max(goal.most_steps, goal.first_steps)
        while most > goal.first_steps and len(cuts) * self.block_work(most) > left:
            most = max(int(0.9 * most), goal.first_steps)
        goal = goal._replace(most_steps=max(most, 2 * FEWEST_STEPS))
        count = execution.chunk_count(len(cuts) * self.block_work())
        tasks = [(todo[start:stop], goal) for start, stop in execution.ranges(len(todo), count)]
        at_once = self._matrix.tasks_at_once(self.memory, self._block_memory)
        if _step_work(self._matrix) < 1.5 * cost(calls=_CALLS_OF_A_STEP):
            at_once = 1  # the kernels are so short that threads would only fight for the GIL
        found = blocks.joined(list(runner.map(blocks.forms, tasks, len(tasks), at_once)))
        self._seen_steps = found.matvecs / len(chosen)
        self._blocks, self.matvecs = self._blocks + len(cuts), self.matvecs + found.matvecs
        self.spent += len(cuts) * self.block_work(self._seen_steps)
        return Round.of(found, counts)

    @cached_property
    def _source(self) -> Stored | Matrix:
        matrix = self._matrix
        return Stored.of(matrix) if matrix.hermitian and matrix.has_entries else matrix

    @cached_property
    def _recurrence(self) -> engine.Recurrence:
        return engine.Recurrence(self._matrix, self.problem.approximation.enclosure)

    @cached_property
    def _entropy(self) -> int:
        return self.problem.options.entropy()

    def _first_steps(self, degree: int) -> int:
        """The paper's 2k; for a high degree, no more than make the rule exact for it."""
        return max(min(2 * degree, 64), degree // 2 + 1 if self._matrix.hermitian else degree)
