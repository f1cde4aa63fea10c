"""The input and the output that the Lanczos and the Arnoldi method for f(A) b have in common.

Both approximate f(A) b by V f(H) e_1, for ||b|| = 1. V is a basis of the Krylov subspace of b, and
H is the projection of A on it, whose eigenvalues are the Ritz values.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastdiag.krylov import norm
from fastdiag.matrix.base import Matrix
from fastdiag.scalar.function import Function
from fastdiag.spectrum import Enclosure

A_RITZ_VALUE = "a Ritz value of A"  # how a message names a point at which f fails
DIRECTIONS = np.array([1, 1j, -1, -1j])  # right, up, left and down in the complex plane


class Proof(NamedTuple):
    """The facts that turn the error estimate of the Lanczos method into a bound.

    Attributes
    ----------
    interval
        A proven enclosure of the spectrum.
    degree
        A degree at which the Chebyshev series of f on it has converged, or 0 if each high
        derivative of f keeps one sign there.
    """

    interval: Enclosure
    degree: int


class Task(NamedTuple):
    """A request for f(A) b with ||b|| = 1, with all that is known of the spectrum.

    Attributes
    ----------
    interval
        An interval that holds the spectrum of a Hermitian A. Its ends may be infinite.
    promise
        The caller's `spectrum`, which the Ritz values are checked against.
    max_steps, relative, absolute
        The iteration stops once its error is below max(absolute, relative * ||f(A) b||), or after
        `max_steps`. If both tolerances are 0, it takes all those steps.
    proof
        What a bound on the error needs, for a Hermitian A; None if it is only to be estimated.
    bounding_box
        For a non-Hermitian A, how far the spectrum can extend in each of the `DIRECTIONS`.
    residual_error
        For shift-and-invert Arnoldi, where A is an inverse, this takes the place of the box. It
        maps the Hessenberg matrix and the coordinates of an iterate to an error.
    """

    matrix: Matrix
    function: Function
    interval: tuple[float, float]
    promise: tuple[float, float] | None
    max_steps: int
    relative: float
    absolute: float
    proof: Proof | None = None
    bounding_box: tuple[float, ...] = (np.inf,) * 4
    residual_error: Callable[[np.ndarray, np.ndarray], float] | None = None

    def for_norm(self, size: float) -> "Task":
        """The task for a vector that has been divided by this norm."""
        if size == np.inf:
            raise ValueError("the norm of b overflows double precision")
        return self._replace(absolute=self.absolute / size)

    def goal(self, coordinates: np.ndarray) -> float:
        """The absolute tolerance, in the 2-norm, for an iterate with these coordinates."""
        return max(self.absolute, self.relative * norm(coordinates))


def new_task(
    matrix: Matrix, function: Function, relative: float, absolute: float, max_steps: int = 0
) -> Task:
    """A task that knows nothing of the spectrum, and always stops when it has converged."""
    relative = max(relative, 1e-300)
    return Task(matrix, function, (-np.inf, np.inf), None, max_steps, relative, absolute)


class Iterate(NamedTuple):
    """An approximation V y to f(A) b from a Krylov subspace with the basis V.

    Attributes
    ----------
    coordinates
        The vector y = f(H) e_1, where H is the projection of A.
    truncation, rounding
        The error in the 2-norm that more steps would reduce, and the error that they would not.
    proven
        Whether those two are bounds, and not estimates.
    """

    coordinates: np.ndarray
    truncation: float
    rounding: float
    proven: bool = False

    @property
    def error(self) -> float:
        return self.truncation + self.rounding

    def is_final(self, task: Task) -> bool:
        """Whether this iterate meets the task's tolerance, or more steps would gain nothing."""
        if not task.relative and not task.absolute:
            return False
        return self.error < task.goal(self.coordinates) or self.truncation < self.rounding / 2


def next_test(steps: int, max_steps: int, expensive_steps: bool = False) -> int:
    """The step at which to test convergence next, after a test at `steps`.

    A test computes f of the projected matrix, which usually costs more than a step. So the tests
    are spaced geometrically, and more closely for `expensive_steps`.
    """
    divisor = 8 if expensive_steps else 4 if steps < 500 else 2
    return min(steps + max(steps // divisor, 4), max_steps)
