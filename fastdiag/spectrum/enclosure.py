"""A region of the complex plane on which a polynomial's error bounds its error at A."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fastdiag.runtime import execution
from fastdiag.scalar.function import Function


@dataclass(frozen=True)
class Enclosure:
    """The ellipse ``center + capacity * (w + q / w)`` for |w| = 1, and its inside.

    It is a real interval for q = 1 and a disc for q = 0. Its Faber polynomials in
    B = (A - center) / capacity are F_0 = 1, F_1 = B, F_2 = B F_1 - 2q, F_k+1 = B F_k - q F_k-1:
    twice Chebyshev's on an interval, and plain powers on a disc.

    Attributes
    ----------
    proven
        False if it rests on Ritz values.
    norm
        2 if it holds the numerical range; 1 or inf if it is a disc on which that norm of B is
        at most 1.
    spread
        A bound on the norm of |A - center|, which sets the size of rounding errors.
    """

    center: complex
    capacity: float
    q: float
    proven: bool
    spread: float
    norm: float = 2

    @classmethod
    def interval(cls, low: float, high: float, proven: bool, spread: float) -> "Enclosure":
        return cls(low / 2 + high / 2, high / 4 - low / 4, 1.0, proven, spread)

    @property
    def is_interval(self) -> bool:
        return self.q == 1 and not isinstance(self.center, complex)

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest real part."""
        half = self.capacity * (1 + self.q)
        return self.center.real - half, self.center.real + half

    @property
    def faber_bound(self) -> float:
        """A bound on the norm of F_k(B); on the numerical range it is Beckermann's."""
        return 2.0 if self.norm == 2 else 1.0

    @property
    def crouzeix(self) -> float:
        """The paper's Q, with ||g(A)|| <= Q max |g| on the numerical range."""
        return 1.0 if abs(self.q) == 1 else 1 + np.sqrt(2)

    def recurrence_coefficients(self, steps: int) -> np.ndarray:
        """The multiple of F_k-2 that the recurrence takes from B F_k-1, for k from 1."""
        return self.q * np.array([0.0, 2.0, 1.0])[np.minimum(np.arange(steps), 2)]

    def terms(
        self, shifted: Callable[[np.ndarray], np.ndarray], pair: tuple, steps: range
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The three-term recurrence: yield F_k-1(B) v and F_k(B) v for each k of `steps`.

        `shifted` multiplies by A - center. `pair` is the first pair, so (0, v) at the start.
        """
        coefficients = self.recurrence_coefficients(steps.stop)
        for k in steps:
            yield pair
            if k + 1 < steps.stop:
                execution.checkpoint()
                pair = pair[1], shifted(pair[1]) / self.capacity - coefficients[k] * pair[0]

    def boundary(self, angles: np.ndarray) -> np.ndarray:
        across = self.center + self.capacity * (1 + self.q) * np.cos(angles)
        if self.is_interval:
            return across
        return across + 1j * self.capacity * (1 - self.q) * np.sin(angles)

    def singularity(self, function: Function) -> complex | None:
        """A known singular point of `function` in the region, if there is one."""
        for pole in function.poles:
            chord = self._chord(complex(pole).imag)
            if chord and chord[0] <= complex(pole).real <= chord[1]:
                return pole
        chord = self._chord(0.0)
        # An interval may end at the branch point, if the function is finite there.
        if function.cut and chord and (chord[0] < 0 or chord[0] == 0 and not self.is_interval):
            return min(chord[1], 0.0)
        return None

    def _chord(self, height: float) -> tuple[float, float] | None:
        """The real parts of the points of the region with this imaginary part."""
        rise, half_height = abs(height - self.center.imag), self.capacity * (1 - self.q)
        if rise > half_height:
            return None
        half = self.capacity * (1 + self.q) * np.sqrt(1 - (rise / half_height) ** 2 if rise else 1)
        return self.center.real - half, self.center.real + half

    def __str__(self) -> str:
        if self.is_interval:
            return "the interval [{:.6g}, {:.6g}]".format(*self.ends)
        if self.q == 0:
            return f"the disc of radius {self.capacity:.6g} about {self.center:.6g}"
        wide, tall = self.capacity * (1 + self.q), self.capacity * (1 - self.q)
        return f"the ellipse with half-axes {wide:.6g} and {tall:.6g} about {self.center:.6g}"
