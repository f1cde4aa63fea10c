"""The peaks of unit area that broaden eigenvalues into a density."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastdiag.scalar.function import Function


def _gaussian(energy: float, width: float, x: np.ndarray) -> np.ndarray:
    """The normal density. The added 1e-40 keeps a far tail out of the subnormal numbers."""
    return (np.exp(-0.5 * ((x - energy) / width) ** 2) + 1e-40) / (np.sqrt(2 * np.pi) * width)


def _lorentzian(energy: float, width: float, x: np.ndarray) -> np.ndarray:
    return 1 / (np.pi * width) / (1 + ((x - energy) / width) ** 2)


class Kernel(NamedTuple):
    """A family of peaks of unit area.

    Attributes
    ----------
    name
        What messages call it.
    shape
        The peak as a function of its centre, its width and x.
    coarse
        For a width of 1, the angular frequency beyond which 1% of its Fourier transform lies.
    fine
        For a width of 1, the angular frequency at which that transform has fallen to rounding
        level.
    """

    name: str
    shape: Callable[[float, float, np.ndarray], np.ndarray]
    coarse: float
    fine: float

    def at(self, energy: float, width: float) -> Function:
        """The peak of this width that is centred at `energy`."""
        pole, rational = complex(energy, width), self.shape is _lorentzian
        return Function(
            f"a {self.name} of width {width:g}",
            functools.partial(self.shape, energy, width),
            poles=(pole, pole.conjugate()) if rational else (),
            residue=-1j / np.pi if rational else 0j,
            frequency=self.fine / width,
        )


KERNELS = {
    "gaussian": Kernel("Gaussian", _gaussian, 2.6, 8.6),
    "lorentzian": Kernel("Lorentzian", _lorentzian, 4.6, 37.0),
}
