"""The peaks of unit area that broaden eigenvalues into a density."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastdiag.scalar.function import Function


def _gaussian(energy: float, width: float, x: np.ndarray) -> np.ndarray:
    """Its floor keeps a far tail from the few digits of the smallest doubles."""
    return (np.exp(-0.5 * ((x - energy) / width) ** 2) + 1e-40) / (np.sqrt(2 * np.pi) * width)


def _lorentzian(energy: float, width: float, x: np.ndarray) -> np.ndarray:
    return 1 / (np.pi * width) / (1 + ((x - energy) / width) ** 2)


class Kernel(NamedTuple):
    """A shape, and for a width of 1 the frequencies beyond which 1% of it lies, and nothing."""

    name: str
    shape: Callable[[float, float, np.ndarray], np.ndarray]
    coarse: float
    fine: float

    def at(self, energy: float, width: float) -> Function:
        pole, rational = complex(energy, width), self.shape is _lorentzian
        return Function(
            f"a {self.name} of width {width:g}",
            functools.partial(self.shape, energy, width),
            poles=(pole, pole.conjugate()) * rational,
            residue=-1j / np.pi * rational,
            frequency=self.fine / width,
        )


KERNELS = {
    "gaussian": Kernel("Gaussian", _gaussian, 2.6, 8.6),
    "lorentzian": Kernel("Lorentzian", _lorentzian, 4.6, 37.0),
}
