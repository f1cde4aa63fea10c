"""The error of shift-and-invert Arnoldi that comes from fast, weakly damped oscillations.

The map y = 1 / (z - shift) sends every large eigenvalue z close to 0, whether f has decayed there,
as exp has at -1e5, or not, as at 1e5 i. The iterates settle long before they tell the two apart.

With the Arnoldi relation Z V = V H + beta v e_k^T, the error is exactly r(Z) v, where
r(y) = beta e_k^T (H - y)^-1 (g(H) - g(y)) e_1 and g(y) = f(z). So |r| is measured at the points
that both matter to f and may be eigenvalues. At low frequencies, more steps make it small. At high
ones, Cayley transforms damp the modes of v that decay and keep those that oscillate, as in the
alternating direction implicit iteration, and the norm of what remains is their weight.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from fastdiag.matrix.base import StoredMatrix
from fastdiag.scalar.function import Function
from fastdiag.spectrum import gershgorin

_RESOLVED = 10  # tuned: the frequency that Arnoldi must resolve, over the distance of the shift
_SHIFT_RATIO = 10  # between one Cayley transform and the next
_CONTRACTION = 0.5  # one sweep over those shifts reaches it within 45 degrees of the real axis

Solver = Callable[[np.ndarray], np.ndarray]


class Oscillations:
    """The points where A may have eigenvalues at which f has not decayed.

    The function f decays along the real axis from `slow` on, and `shift` lies on the other side.
    """

    def __init__(self, matrix: StoredMatrix, function: Function, slow: float, shift: float) -> None:
        rate = complex(function.rate or 0)
        # In the coordinate z = (eigenvalue - slow) / direction, f decays in the left half-plane.
        self._direction = abs(rate) / rate if rate.imag else math.copysign(1, shift - slow)
        self._slow, self._cutoff = slow, _RESOLVED * abs(shift - slow)
        self._norm = max(map(abs, matrix.survey.gershgorin)) + abs(slow)
        turned = (matrix.csr - slow * sp.eye_array(matrix.n)) / self._direction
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
        """The largest |r| at the slow points, or at the `fast` ones.

        Where f has decayed or overflows, the residual times the size of f takes its place.
        """
        square, largest = hessenberg[:-1], 0.0
        identity = np.identity(len(square))
        for at in np.flatnonzero(self._is_fast == fast):
            row = np.linalg.solve((square - self._images[at] * identity).T, hessenberg[-1])
            exact = abs(row @ coordinates - self._values[at] * row[0])
            largest = max(largest, np.fmin(exact, abs(row[0]) * self._sizes[at]))
        return float(largest)

    def sweeps(self, reduction: float) -> tuple[np.ndarray, int]:
        """The scales of the Cayley transforms, and the repeats that damp by this `reduction`."""
        first = self._cutoff / 3
        count = math.ceil(math.log(max(self._norm / first, 1), _SHIFT_RATIO)) + 1
        repeats = math.ceil(math.log(min(max(reduction, 1e-12), 0.1), _CONTRACTION))
        return first * float(_SHIFT_RATIO) ** np.arange(count), repeats

    def weight(
        self, vectors: np.ndarray, goal: float, solver_at: Callable[[complex], Solver]
    ) -> float:
        """The largest norm of the fast oscillating part of a column, as far as it exceeds `goal`.

        ``solver_at(s)`` solves with A - s I.
        """
        weight = float(np.linalg.norm(vectors, axis=0).max())
        scales, repeats = self.sweeps(goal / weight)
        for scale in scales:
            step = scale * self._direction
            solve = solver_at(self._slow + step)
            for _ in range(repeats):
                vectors = vectors + 2 * step * solve(vectors)  # (z + scale) / (z - scale)
                if scale == scales[0]:  # z / (z - scale) removes slow modes, and spares the cutoff
                    vectors = (vectors + step * solve(vectors)) * abs(1 + 1j * scale / self._cutoff)
            del solve
            if not (weight := float(np.linalg.norm(vectors, axis=0).max())) > goal:
                break
        return weight if weight < np.inf else np.inf


def _geometric(low: float, high: float) -> np.ndarray:
    """Points from `high` down to about `low`, two for each halving."""
    return high * 0.5 ** np.arange(0, math.log2(high / low), 0.5) if high > low else np.zeros(0)
