"""f(A) b by Arnoldi on (A - shift I)^-1, which finds the slow modes of a stiff A first.

It needs one factorisation and no enclosure, and its error is an estimate. `oscillations` checks
that the fast modes which it leaves out have really decayed.
"""

import bisect
import functools
from collections.abc import Iterator

import numpy as np

from fastdiag.approximation.dense import scipy_function
from fastdiag.candidates import Budget, Candidate, factorising
from fastdiag.core import EPS, Staged, Unsuitable, fixed_generator, require_work
from fastdiag.factorization import pivoting
from fastdiag.factorization.inverse import Inverse
from fastdiag.factorization.numeric import solve_work
from fastdiag.factorization.symbolic import AssemblyTree
from fastdiag.factorization.system import System
from fastdiag.krylov import norm
from fastdiag.matrix.base import Matrix
from fastdiag.methods.rational.oscillations import Oscillations
from fastdiag.projection import arnoldi
from fastdiag.projection.task import new_task
from fastdiag.quantities import Outcome, Problem
from fastdiag.runtime import cost
from fastdiag.scalar.function import Function
from fastdiag.spectrum import gershgorin

_DECAYED = 1e-8  # of f at the slow end. The shift lies as far outside as f takes to fall so low
_USUAL_STEPS, _MOST_STEPS = 30, 300
_CAPPED = "max_work or max_memory allows no more steps; raise it"
_ILL_CONDITIONED = f"{_MOST_STEPS} steps are too few, as f(A) is ill conditioned; loosen rtol"
_OSCILLATING = (
    "A may have fast oscillations that decay slowly, which shift-and-invert Arnoldi does not "
    "resolve; leave method out and raise max_work, so that steps of time can follow them"
)


class _Solves(Matrix):
    """The inverse of A - shift I as a matrix, whose precision a step of refinement measures."""

    def __init__(self, problem: Problem, tree: AssemblyTree, shift: complex) -> None:
        def fault(inverse: Inverse) -> float:
            return precision if (precision := _precision(inverse)) > 1e-11 else 0.0

        system = System(problem.matrix, shift)
        inverse = pivoting.best(system, tree, fault, problem.options.max_work)
        super().__init__(system.n, system.csr.dtype, False, inverse.numeric.size)
        self.solve, self.precision = inverse.grounded, _precision(inverse)

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        return self.solve(vectors[:, None])[:, 0]


def _precision(inverse: Inverse) -> float:
    probe = fixed_generator().standard_normal((inverse.system.n, 1))
    solved = inverse.grounded(probe)
    step = inverse.grounded(inverse.system.residual(probe, solved, False))
    return 4 * norm(step) / norm(solved) + EPS


def estimate(problem: Problem) -> Staged[Candidate]:
    """It serves where f decays early, or where a singularity leaves no enclosure for fractions."""
    matrix, count = problem.matrix, problem.need.vectors.shape[1]
    if problem.functions[0].residue:
        raise Unsuitable("one factorisation serves")
    yield cost(calls=300, scalar=40 * matrix.nnz)
    points: tuple[float, float | None] | None = _decay(problem)
    if points is None:
        try:
            yield from problem.fit()
        except Unsuitable as refusal:
            points = _singular_shift(problem, refusal), None
        else:
            raise Unsuitable("partial fractions serve")
    tree = yield from factorising.analysed(problem, times := factorising.weight(matrix, False))
    work = times * tree.work + factorising.overhead(matrix)
    require_work("the factor of A", work, problem.options.max_work)
    memory = factorising.Inversion(tree, 0, 4 + count).memory(matrix, False) + 6 * matrix.nbytes
    run = functools.partial(_run, problem, tree, points, memory)
    work, memory = (
        work + count * _work(matrix, tree, _USUAL_STEPS),
        memory + _row(problem) * _USUAL_STEPS,
    )
    return Candidate(run, work, memory, "estimate", anytime=True)


def _row(problem: Problem) -> float:
    """The bytes that a step adds to the basis, which is copied as it grows."""
    return (
        3.0 * np.result_type(problem.matrix.dtype, problem.need.vectors).itemsize * problem.need.n
    )


def _decay(problem: Problem) -> tuple[float, float] | None:
    """A shift beyond the end of the spectrum from which f decays early, and that end."""
    (function,), stored = problem.functions, problem.matrix.surrogate
    right, _, left, _ = gershgorin.bounding_box(stored)
    slow = float(np.clip(0.0, -left, right))
    far = -left if stored.margins.diagonal.real.mean() < slow else right
    steps = (far - slow) * 0.5 ** np.arange(3, 60, 0.25)
    dead = np.abs(function(slow + steps)) <= _DECAYED * np.abs(function(slow))
    count = int(np.argmin(dead))
    return (slow - steps[count - 1], slow) if count and np.isfinite(function(slow)) else None


def _singular_shift(problem: Problem, refusal: Unsuitable) -> float:
    """Just beyond a real singularity, as seen from the diagonal."""
    (function,), middle = problem.functions, problem.matrix.diagonal.real.mean()
    points = function.real_singular_points()
    if not points:
        raise Unsuitable(f"{refusal}, and f does not die out on it")
    return points[0] - (middle - points[0]) * 1e-3


def _run(
    problem: Problem,
    tree: AssemblyTree,
    points: tuple[float, float | None],
    memory: float,
    budget: Budget,
) -> Iterator[Outcome]:
    """`points` are the shift, and the end from which f decays, if it does."""
    matrix, (function,), (shift, slow) = problem.matrix, problem.functions, points
    vectors = problem.need.vectors.astype(np.result_type(matrix.dtype, problem.need.vectors)).T
    counts = range(1, int(min((matrix.memory.left - memory) // _row(problem), _MOST_STEPS)) + 1)
    most = max(
        bisect.bisect(counts, budget.max_work / len(vectors), key=lambda k: _work(matrix, tree, k)),
        1,
    )
    fast = None if slow is None else Oscillations(matrix.surrogate, function, slow, shift)
    solves = _Solves(problem, tree, shift)
    task = new_task(solves, _of_inverse(function, shift), *problem.goal_of_a_vector, most)
    task = task._replace(residual_error=fast.gain if fast else lambda *_: 0.0)
    images, residuals, error, count, cause = [], [np.zeros(matrix.n)], 0.0, 0, ""
    for vector in vectors:
        if not (size := norm(vector)):
            images.append(vector)
            continue
        basis, hessenberg, iterate = arnoldi.decomposition(task.for_norm(size), vector / size)
        steps = len(iterate.coordinates)
        images.append(size * (iterate.coordinates @ basis[:steps]))
        error, count = max(error, size * iterate.error), count + hessenberg.shape[1]
        if not iterate.is_final(task.for_norm(size)):
            cause = _CAPPED if most < _MOST_STEPS else _ILL_CONDITIONED
        if fast and hessenberg[steps, steps - 1]:
            gain = fast.gain(hessenberg[: steps + 1, :steps], iterate.coordinates, fast=True)
            residuals.append(size * gain * basis[steps])
    info = {"poles": 1, "fill": solves.nnz, "solves": count}
    outcome = Outcome(np.array(images).T[None], np.array([error]), "estimate", None, info, cause)
    del solves, task  # the check makes factors of its own
    yield (
        _with_oscillations(problem, tree, fast, outcome, np.array(residuals).T, budget)
        if fast
        else outcome
    )


def _with_oscillations(
    problem: Problem,
    tree: AssemblyTree,
    fast: Oscillations,
    outcome: Outcome,
    residuals: np.ndarray,
    budget: Budget,
) -> Outcome:
    """Add to the error the part of the scaled `residuals` that lies on fast oscillations."""
    matrix, weight = problem.matrix, float(np.linalg.norm(residuals, axis=0).max())
    tolerance = problem.tolerance_at(problem.reduced(outcome).scale)[0]
    goal = max(tolerance - outcome.error[0], outcome.error[0] / 4) / 2
    if weight > goal:
        scales, repeats = fast.sweeps(goal / weight)
        each = factorising.weight(matrix, False) * tree.work
        each += matrix.real_terms * repeats * solve_work(tree, residuals.shape[1])
        if len(scales) * each <= budget.max_work:
            found = fast.weight(
                residuals[:, 1:], goal, lambda shift: _Solves(problem, tree, shift).solve
            )
            weight = min(weight, found)
    return outcome.but(
        error=outcome.error + 2 * weight, cause=_OSCILLATING if weight > goal else outcome.cause
    )


def _work(matrix: Matrix, tree: AssemblyTree, steps: int) -> float:
    looks = cost(streamed=16 * matrix.n * steps**2, calls=150 * steps, blas=1000.0 * steps**3)
    return matrix.real_terms * (steps * solve_work(tree, 4) + looks)


def _of_inverse(function: Function, shift: float) -> Function:
    """The g for which g(1 / (x - shift)) = f(x)."""

    def dense(square: np.ndarray) -> np.ndarray:
        matrix = np.linalg.inv(square) + shift * np.identity(len(square))
        return scipy_function(function, matrix, False)

    poles = tuple(1 / (point - float(shift)) for point in function.singular_points())
    return Function(function.name, lambda y: function(shift + 1 / y), poles, dense=dense)
