"""f(A) b by Arnoldi on (A - shift I)^-1, which finds the slow modes of a stiff A first.

It needs one factorisation and no enclosure, and its error is an estimate. `oscillations` checks
that the fast modes which it leaves out have really decayed.
"""

import bisect
import functools
from collections.abc import Callable

import numpy as np

from fastdiag.approximation import bounds
from fastdiag.approximation.dense import scipy_function
from fastdiag.core.errors import Unsuitable
from fastdiag.core.limits import EPS
from fastdiag.factorization import pivoting
from fastdiag.factorization.inverse import Inverse
from fastdiag.factorization.system import System
from fastdiag.factorization.tree import Tree
from fastdiag.factorization.triangles import solve_work
from fastdiag.matrix.base import Matrix
from fastdiag.methods import factorising
from fastdiag.methods.krylov import arnoldi, iteration, projection
from fastdiag.methods.krylov.columns import Columns
from fastdiag.methods.offer import Method, Offer, one_by_one
from fastdiag.methods.rational.oscillations import Oscillations
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.runtime.prices import price
from fastdiag.scalar.function import Function

_DECAYED = 1e-8  # of f at the slow end. The shift lies as far outside as f takes to fall so low
_USUAL_STEPS, _MOST_STEPS = 30, 300


class _Solves(Matrix):
    """The inverse as a matrix, whose precision is measured by a step of refinement."""

    def __init__(self, inverse: Inverse) -> None:
        system = inverse.system
        super().__init__(system.n, system.csr.dtype, False, inverse.triangles.size)
        self.solve: Callable[[np.ndarray], np.ndarray] = inverse.grounded
        probe = np.random.default_rng(0).standard_normal((self.n, 1))
        solved = self.solve(probe)
        step = self.solve(system.residual(probe, solved, False))
        self.precision = 4 * iteration.norm(step) / iteration.norm(solved) + EPS

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        return self.solve(vectors[:, None])[:, 0]


def or_else(problem: Problem, ceiling: float, by_fractions: Method) -> Offer:
    """Partial fractions may have a bound, but a stiff A that is not Hermitian has no enclosure."""
    if problem.matrix.hermitian:
        return by_fractions(problem, ceiling)
    if len(problem.functions) > 1:
        return one_by_one(functools.partial(or_else, by_fractions=by_fractions), problem, ceiling)
    if decay := _decay(problem):
        return _offer(problem, ceiling, *decay)
    try:
        problem.approximation  # noqa: B018
    except Unsuitable:
        return _offer(problem, ceiling, _singular_shift(problem))
    return by_fractions(problem, ceiling)


def _decay(problem: Problem) -> tuple[float, float] | None:
    """A shift beyond the end of the spectrum from which f decays early, and that end."""
    (function,), stored = problem.functions, problem.matrix.surrogate
    right, _, left, _ = bounds.reach(stored)
    slow = float(np.clip(0.0, -left, right))
    far = -left if stored.margins.diagonal.real.mean() < slow else right
    steps = (far - slow) * 0.5 ** np.arange(3, 60, 0.25)
    dead = np.abs(function(slow + steps)) <= _DECAYED * np.abs(function(slow))
    count = int(np.argmin(dead))
    return (slow - steps[count - 1], slow) if count and np.isfinite(function(slow)) else None


def _singular_shift(problem: Problem) -> float:
    """Just beyond a real singularity, as seen from the diagonal."""
    (function,), middle = problem.functions, problem.matrix.diagonal.real.mean()
    points = [complex(one).real for one in function.singular_points() if not complex(one).imag]
    if not points:
        raise Unsuitable(f"{problem.fitted}, and f does not die out on it")
    return points[0] - (middle - points[0]) * 1e-3


def _offer(problem: Problem, ceiling: float, shift: float, slow: float | None = None) -> Offer:
    matrix, columns = problem.matrix, Columns(problem)
    times = factorising.weight(matrix, False)
    tree = factorising.analysed(problem, ceiling, times, "rational")
    work = times * tree.work + factorising.overhead(matrix)
    work += columns.count * _work(matrix, tree, _USUAL_STEPS)
    memory = factorising.Inversion(tree, 0, 1).memory(matrix, False) + columns.memory
    row = 2.0 * columns.dtype.itemsize * matrix.n

    def run(budget: float) -> Outcome:
        room = min((problem.options.max_memory - memory) // row, _MOST_STEPS)
        counts, each = range(1, int(room) + 1), max(budget, work) / columns.count
        most = max(bisect.bisect(counts, each, key=lambda k: _work(matrix, tree, k)), 1)
        cause = "max_work or max_memory allows no more steps; raise it"
        if most == _MOST_STEPS:
            cause = f"{most} steps are too few, as f(A) is ill conditioned; loosen rtol"
        return _run(problem, columns, tree, (shift, slow), most, cause, budget - work)

    return Offer(None, work, memory + row * _USUAL_STEPS, "estimate", run)


def _run(
    problem: Problem,
    columns: Columns,
    tree: Tree,
    points: tuple[float, float | None],
    most: int,
    cause: str,
    budget: float,
) -> Outcome:
    """`points` are the shift, and the end from which f decays, if it does."""
    matrix, (function,), (shift, slow) = problem.matrix, problem.functions, points
    fast = None if slow is None else Oscillations(matrix.surrogate, function, slow, shift)
    solves = pivoting.best(System(matrix, shift), tree, _checked, problem.options)
    task = projection.new_task(problem, solves, _of_inverse(function, shift), most)
    task = task._replace(residual_error=fast.gain if fast else lambda *_: 0.0)
    pieces, residuals, error, count, capped = [], [], 0.0, 0, False
    for vector in problem.need.vectors.astype(columns.dtype).T:
        if (size := iteration.norm(vector)) == np.inf:
            raise ValueError("the norm of b overflows double precision")
        if not size:
            pieces.append(vector[None, :, None])
            continue
        own = task._replace(absolute=task.absolute / size)
        basis, hessenberg, iterate = arnoldi.decomposition(own, vector / size)
        steps = len(iterate.coordinates)
        pieces.append(size * (iterate.coordinates @ basis[:steps])[None, :, None])
        error, count = max(error, size * iterate.error), count + hessenberg.shape[1]
        capped |= not iterate.is_final(own)
        if fast and hessenberg[steps, steps - 1]:
            gain = fast.gain(hessenberg[: steps + 1, :steps], iterate.coordinates, fast=True)
            residuals.append(size * gain * basis[steps])
    value, scale = columns.assemble(pieces)
    info = {"poles": 1, "fill": solves.nnz, "solves": count}
    outcome = Outcome(value, np.array([error]), scale, "estimate", None, info, cause * capped)
    del solves, task  # the check makes factors of its own
    if fast and residuals:
        return _with_oscillations(problem, tree, fast, outcome, np.array(residuals).T, budget)
    return outcome


def _with_oscillations(
    problem: Problem,
    tree: Tree,
    fast: Oscillations,
    outcome: Outcome,
    residuals: np.ndarray,
    budget: float,
) -> Outcome:
    """Add to the error the part of the scaled `residuals` that lies on fast oscillations."""
    matrix, weight = problem.matrix, float(np.linalg.norm(residuals, axis=0).max())
    tolerance = problem.tolerance(problem.reduced(outcome).scale)[0]
    goal = max(tolerance - outcome.error[0], outcome.error[0] / 4) / 2

    def solver_at(shift: complex) -> Callable[[np.ndarray], np.ndarray]:
        return pivoting.best(System(matrix, shift), tree, _checked, problem.options).solve

    if weight > goal:
        scales, repeats = fast.sweeps(goal / weight)
        each = factorising.weight(matrix, False) * tree.work
        each += matrix.real_terms * repeats * solve_work(tree, residuals.shape[1])
        if len(scales) * each <= budget:
            weight = min(weight, fast.weight(residuals, goal, solver_at))
    cause = (
        "A may have fast oscillations that decay slowly, which shift-and-invert Arnoldi does not "
        'resolve; method="krylov" follows them in steps of time'
    )
    cause = cause if weight > goal else outcome.cause
    return outcome.but(error=outcome.error + 2 * weight, cause=cause)


def _work(matrix: Matrix, tree: Tree, steps: int) -> float:
    looks = price(streamed=16 * matrix.n * steps**2, calls=150 * steps, blas=1000.0 * steps**3)
    return matrix.real_terms * (steps * solve_work(tree, 4) + looks)


def _checked(inverse: Inverse) -> tuple[_Solves, float]:
    inverse.errors.require_regular()
    solves = _Solves(inverse)
    return solves, solves.precision * (solves.precision > 1e-11)


def _of_inverse(function: Function, shift: float) -> Function:
    """The g for which g(1 / (x - shift)) = f(x)."""

    def dense(square: np.ndarray) -> np.ndarray:
        matrix = np.linalg.inv(square) + shift * np.identity(len(square))
        return scipy_function(function, matrix, False)

    poles = tuple(1 / (point - float(shift)) for point in function.singular_points())
    return Function(function.name, lambda y: function(shift + 1 / y), poles, dense=dense)
