"""f(A) b by Arnoldi on (A - shift I)^-1, which finds the slow modes of a stiff A first.

It needs one factorisation and no enclosure, and its error is an estimate.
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
from fastdiag.methods.krylov import iteration, projection
from fastdiag.methods.krylov.columns import Columns
from fastdiag.methods.offer import Method, Offer, one_by_one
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
        self._solve: Callable[[np.ndarray], np.ndarray] = inverse.grounded
        probe = np.random.default_rng(0).standard_normal((self.n, 1))
        solved = self._solve(probe)
        step = self._solve(system.residual(probe, solved, False))
        self.precision = 4 * iteration.norm(step) / iteration.norm(solved) + EPS

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        return self._solve(vectors[:, None])[:, 0]


def or_else(problem: Problem, ceiling: float, by_fractions: Method) -> Offer:
    """Partial fractions may have a bound, but a stiff A that is not Hermitian has no enclosure."""
    if problem.matrix.hermitian:
        return by_fractions(problem, ceiling)
    if len(problem.functions) > 1:
        return one_by_one(functools.partial(or_else, by_fractions=by_fractions), problem, ceiling)
    shift = _decay_shift(problem)
    if shift is None:
        try:
            problem.approximation  # noqa: B018
        except Unsuitable:
            shift = _singular_shift(problem)
        else:
            return by_fractions(problem, ceiling)
    return _offer(problem, ceiling, shift)


def _decay_shift(problem: Problem) -> float | None:
    """Beyond the end of the spectrum from which f dies out, if it does so early."""
    (function,), stored = problem.functions, problem.matrix.surrogate
    right, _, left, _ = bounds.reach(stored)
    slow = float(np.clip(0.0, -left, right))
    far = -left if stored.margins.diagonal.real.mean() < slow else right
    steps = (far - slow) * 0.5 ** np.arange(3, 60, 0.25)
    dead = np.abs(function(slow + steps)) <= _DECAYED * np.abs(function(slow))
    count = int(np.argmin(dead))
    return slow - steps[count - 1] if count and np.isfinite(function(slow)) else None


def _singular_shift(problem: Problem) -> float:
    """Just beyond a real singularity, as seen from the diagonal."""
    (function,), middle = problem.functions, problem.matrix.diagonal.real.mean()
    points = [complex(one).real for one in function.singular_points() if not complex(one).imag]
    if not points:
        raise Unsuitable(f"{problem.fitted}, and f does not die out on it")
    return points[0] - (middle - points[0]) * 1e-3


def _offer(problem: Problem, ceiling: float, shift: float) -> Offer:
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
        system = System(matrix, shift)
        solves = pivoting.best(system, tree, _checked, problem.options)
        local = problem.about(matrix, executor=None)  # the factors stay in this process
        function = _of_inverse(problem.functions[0], shift)
        task = projection.new_task(local, solves, function, most)._replace(reach=())
        outcome = projection.run(local, columns, task, cause)[0]
        info = {"poles": 1, "fill": solves.nnz, "solves": outcome.info["matvecs"]}
        return outcome.but(degree=None, error_kind="estimate", info=info)

    return Offer(None, work, memory + row * _USUAL_STEPS, "estimate", run)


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
