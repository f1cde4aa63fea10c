"""What Lanczos and Arnoldi are told, and what they report, for one vector of norm 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastdiag.approximation.enclosure import Enclosure
from fastdiag.matrix.base import Matrix
from fastdiag.scalar.function import Function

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
    `reach` bounds the spectrum of any other A in each of the `DIRECTIONS`. For an inverse,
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
    reach: tuple[float, ...] = (np.inf,) * 4
    residual_error: Callable[[np.ndarray, np.ndarray], float] | None = None

    def goal(self, coordinates: np.ndarray) -> float:
        return max(self.absolute, self.relative * norm(coordinates))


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


def norm(vector: np.ndarray) -> float:
    """The 2-norm, free of overflow and underflow."""
    unit = np.abs(vector).max(initial=0)
    return float(unit) * (float(np.linalg.norm(vector / unit)) if 0 < unit < np.inf else 1)


def next_look(steps: int, most: int, dear: bool = False) -> int:
    """When to judge the iterate next. Judging costs more than a step, unless a step is `dear`."""
    return min(steps + max(steps // (8 if dear else 4 if steps < 500 else 2), 4), most)
