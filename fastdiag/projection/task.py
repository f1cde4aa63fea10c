"""What Lanczos and Arnoldi are told, and what they report, for one vector of norm 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastdiag.krylov import norm
from fastdiag.matrix.base import Matrix
from fastdiag.scalar.function import Function
from fastdiag.spectrum.enclosure import Enclosure

A_RITZ_VALUE = "a Ritz value of A"
DIRECTIONS = np.array([1, 1j, -1, -1j])


class Proof(NamedTuple):
    """A proven interval, and the degree of the series of f on it; 0 if f is monotone."""

    interval: Enclosure
    degree: int


class Task(NamedTuple):
    """Stop once ``error <= max(absolute, relative * |f(A) b|)``, or after `most` steps.

    `interval` holds the spectrum of a Hermitian A, as far as is known; its ends may be infinite.
    `promise` is the caller's `spectrum`. With both tolerances 0, all steps are taken.
    `bounding_box` bounds the spectrum of any other A in each of the `DIRECTIONS`. For an inverse,
    `residual_error` takes its place: it maps the Hessenberg matrix and the coordinates to an error.
    """

    matrix: Matrix
    function: Function
    interval: tuple[float, float]
    promise: tuple[float, float] | None
    most: int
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
        return max(self.absolute, self.relative * norm(coordinates))


def new_task(
    matrix: Matrix, function: Function, relative: float, absolute: float, most: int = 0
) -> Task:
    """A task that knows nothing of the spectrum."""
    return Task(matrix, function, (-np.inf, np.inf), None, most, max(relative, 1e-300), absolute)


class Iterate(NamedTuple):
    """The coordinates of an approximation in the Krylov basis, and the two parts of its error."""

    coordinates: np.ndarray
    truncation: float
    rounding: float
    proven: bool = False

    @property
    def error(self) -> float:
        return self.truncation + self.rounding

    def is_final(self, task: Task) -> bool:
        """Whether it meets the goal, or more steps would gain nothing."""
        if not task.relative and not task.absolute:
            return False
        return self.error < task.goal(self.coordinates) or self.truncation < self.rounding / 2


def next_look(steps: int, most: int, dear: bool = False) -> int:
    """When to judge the iterate next. Judging costs more than a step, unless a step is `dear`."""
    return min(steps + max(steps // (8 if dear else 4 if steps < 500 else 2), 4), most)
