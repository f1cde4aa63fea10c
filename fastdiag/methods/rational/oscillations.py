"""The error of shift-and-invert Arnoldi that comes from fast, weakly damped oscillations.

The map y = 1 / (z - shift) sends every large eigenvalue z close to 0, whether f has decayed there,
as exp has at -1e5, or not, as at 1e5 i. The iterates settle long before they tell the two apart.

Let Z = (A - shift I)^-1 and g(y) = f(z). After k steps from a unit b, the Arnoldi relation is
Z V = V H + beta v e_k^T, with the basis V, the Hessenberg matrix H and the next basis vector v. The
error of V g(H) e_1 as an approximation to f(A) b is exactly r(Z) v, up to its sign, where

    r(y) = beta e_k^T (H - y)^-1 (g(H) - g(y)) e_1.

So |r| is measured at the points that both matter to f and may be eigenvalues. At low frequencies,
more steps make it small. At high ones the error is estimated by max |r| times the norm of the part
of v on those modes. Cayley transforms find that part: as in the alternating direction implicit
iteration, they damp the modes that decay and keep those that oscillate.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from fastdiag.matrix.base import StoredMatrix
from fastdiag.scalar.function import Function
from fastdiag.spectrum import gershgorin

_RESOLVED = 10  # tuned: Arnoldi must resolve frequencies up to this times |shift - slow|
_SHIFT_RATIO = 10  # tuned: the ratio of the shifts of successive Cayley transforms
_CONTRACTION = 0.5  # the damping by one sweep of those shifts, within 45 degrees of the real axis

Solver = Callable[[np.ndarray], np.ndarray]


class Oscillations:
    """Sample points where A may have eigenvalues at which f has not decayed.

    The function f decays along the real axis from `slow` on, and `shift` lies on the other side.
    The points follow a parabola that encloses the numerical range, cut off at the imaginary axis,
    and the real axis where the enclosure allows growth. A point is fast if its distance from `slow`
    is at least `_RESOLVED` times that of the shift.
    """

    def __init__(self, matrix: StoredMatrix, function: Function, slow: float, shift: float) -> None:
        rate = complex(function.rate or 0)
        # In the coordinate z = (eigenvalue - slow) / direction, f decays in the left half-plane.
        self._direction = abs(rate) / rate if rate.imag else math.copysign(1, shift - slow)
        self._slow, self._cutoff = slow, _RESOLVED * abs(shift - slow)
        self._norm = max(map(abs, matrix.survey.gershgorin)) + abs(slow)
        turned = (matrix.csr - slow * sp.eye_array(matrix.n)) / self._direction
        # The numerical range x + iy of `turned` has x <= vertex - max(|y| - offset, 0)^2 / width.
        vertex, offset, width = gershgorin.parabola(sp.csr_array(turned))
        height = self._norm
        if not rate.imag:
            right, up, left, down = gershgorin.bounding_box(matrix)
            height, growth = max(up, down), right - slow if shift > slow else left + slow
        else:
            growth = vertex
        frequencies = _geometric(self._cutoff / 64, height)
        damping = np.maximum(frequencies - offset, 0) ** 2 / max(width, 1e-300) - vertex
        edge = 1j * frequencies - np.maximum(damping, 0)
        points = np.concatenate([edge, edge.conj(), _geometric(self._cutoff, min(vertex, growth))])
        eigenvalues = slow + self._direction * points
        values, size = function(eigenvalues), abs(function.at(slow))
        sizes = np.fmin(np.abs(values), size)
        matters = sizes > 1e-17 * size
        self._images = 1 / (eigenvalues[matters] - shift)
        self._values, self._sizes = values[matters], sizes[matters]
        self._is_fast = np.abs(points[matters]) >= self._cutoff

    def gain(self, hessenberg: np.ndarray, coordinates: np.ndarray, fast: bool = False) -> float:
        """The gain from v to the error: the largest |r| at the slow points, or at the `fast` ones.

        `hessenberg` is H with the row beta e_k^T below it, and `coordinates` is g(H) e_1. At each
        point, the residual |beta e_k^T (H - y)^-1 e_1| times min(|f|, |f(slow)|) takes the place of
        |r| if it is smaller, as where f has decayed or overflows.
        """
        square, largest = hessenberg[:-1], 0.0
        identity = np.identity(len(square))
        for at in np.flatnonzero(self._is_fast == fast):
            row = np.linalg.solve((square - self._images[at] * identity).T, hessenberg[-1])
            exact = abs(row @ coordinates - self._values[at] * row[0])
            largest = max(largest, np.fmin(exact, abs(row[0]) * self._sizes[at]))
        return float(largest)

    def sweeps(self, reduction: float) -> tuple[np.ndarray, int]:
        """The shifts of the Cayley transforms, and how often to apply each for this `reduction`.

        They rise geometrically from below the least fast frequency to the norm of A.
        """
        first = self._cutoff / 3
        count = math.ceil(math.log(max(self._norm / first, 1), _SHIFT_RATIO)) + 1
        repeats = math.ceil(math.log(min(max(reduction, 1e-12), 0.1), _CONTRACTION))
        return first * float(_SHIFT_RATIO) ** np.arange(count), repeats

    def fast_norm(
        self, vectors: np.ndarray, goal: float, solver_at: Callable[[complex], Solver]
    ) -> float:
        """An estimate of the largest norm of a column's part on fast oscillations.

        The damping stops once that is within `goal`. ``solver_at(s)`` solves with A - s I.
        """
        norm = float(np.linalg.norm(vectors, axis=0).max())
        scales, repeats = self.sweeps(goal / norm)
        for scale in scales:
            step = scale * self._direction
            solve = solver_at(self._slow + step)
            for _ in range(repeats):
                vectors = vectors + 2 * step * solve(vectors)  # (z + scale) / (z - scale)
                if scale == scales[0]:  # z / (z - scale) removes slow modes, and spares the cutoff
                    vectors = (vectors + step * solve(vectors)) * abs(1 + 1j * scale / self._cutoff)
            del solve
            if not (norm := float(np.linalg.norm(vectors, axis=0).max())) > goal:
                break
        return norm if norm < np.inf else np.inf


def _geometric(low: float, high: float) -> np.ndarray:
    """Points from `high` down to about `low`, two for each halving."""
    return high * 0.5 ** np.arange(0, math.log2(high / low), 0.5) if high > low else np.zeros(0)
