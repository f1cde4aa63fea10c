"""The Faber series of a function on an enclosure, and how far its partial sums are from it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from fastdiag.approximation.enclosure import Enclosure
from fastdiag.core.errors import Unsuitable
from fastdiag.core.limits import EPS
from fastdiag.scalar.function import Function
from fastdiag.scalar.noise import noise as noise_of

_FIRST_GRID = {True: 128, False: 8192}  # a callable may hide a narrow peak, so it is sampled finely
_LAST_GRID = 2**18
_OFF_GRID = (np.sqrt(5) - 1) / 2  # of a grid step; irrational, so that no alias survives it


@dataclass(frozen=True)
class Series:
    """f = sum of ``coefficients[k] * F_k``, up to a remainder whose norm at A is `remainder`.

    `resolved` says that the coefficients fell to rounding level. If they did not, f is not smooth
    on the enclosure, and the remainder is only as large as it was seen to be. `flat` says that all
    samples of a callable were equal, so that nothing at all was seen of it. `growth` bounds the sum
    of the terms of Clenshaw's recurrence, where that is known in closed form.
    """

    coefficients: np.ndarray
    remainder: float
    resolved: bool
    flat: bool = False
    growth: float = np.inf


def first_grid(function: Function, width: float) -> float:
    """How many samples of an interval of this width leave no peak or wave of f unseen."""
    waves = function.frequency * width / 2
    return max(_FIRST_GRID[function.named], 5 * (waves + 12 * np.cbrt(waves)))


def expand(function: Function, enclosure: Enclosure) -> Series:
    """Sample f on the boundary, on finer grids until it is resolved on and off the grid."""
    singular = enclosure.singularity(function)
    if singular is not None:
        raise Unsuitable(
            f"f = {function.name} has a singularity at {singular:.6g}, inside {enclosure} "
            "that encloses the spectrum of A"
        )
    least = first_grid(function, 4 * enclosure.radius * enclosure.is_interval)
    if least > (1 + 3 * bool(function.poles)) * _LAST_GRID:
        raise Unsuitable(
            f"f = {function.name} has features too fine for a polynomial on {enclosure} "
            "that encloses the spectrum of A"
        )
    size = min(128 * scipy.fft.next_fast_len(int(np.ceil(least / 128))), _LAST_GRID)
    while not (series := _expand_on_grid(function, enclosure, size)).resolved:
        if series.flat:
            return series
        # Coefficients that have died out and still miss f: no finer grid will make it analytic.
        died_out = len(series.coefficients) < size // 8 and size >= _FIRST_GRID[False]
        if size == _LAST_GRID or (died_out and not enclosure.is_interval):
            break
        size = min(4 * size, _LAST_GRID)
    if not series.resolved and not enclosure.is_interval:
        raise Unsuitable(
            f"f = {function.name} is not analytic, or has a singularity, in or near {enclosure} "
            "that encloses the spectrum of A"
        )
    if enclosure.is_interval and function.rate and function.frequency:
        # Term j obeys b' = i x b + i J_j-1 / 2 in the time s. Cauchy and Schwarz add up the |J_j|.
        s = 2 * enclosure.radius * function.frequency
        return replace(series, growth=(1 + np.pi / 2 * s) ** 1.5 / 4)
    return series


def _expand_on_grid(function: Function, enclosure: Enclosure, size: int) -> Series:
    step = 2 * np.pi / size
    values = _samples(function, enclosure, step * np.arange(size))
    unit = float(np.abs(values).max()) or 1.0  # keeps the sums below from overflowing
    some = slice(None, None, size // 128)
    inner = noise_of(function, enclosure.boundary(step * np.arange(size)[some]), values[some])
    values = values / unit
    # A sample is off by the rounding of f, and by that of its argument times the slope.
    slope = np.abs(np.diff(values)).max() / (step * enclosure.radius)
    noise = EPS * (1 + slope * (abs(enclosure.center) + enclosure.radius))
    noise = max(noise, inner.max() / unit / 8)
    coefficients: np.ndarray = np.fft.fft(values)[: size // 4] / size
    if _has_real_coefficients(function, enclosure, values):
        coefficients = coefficients.real
    kept = np.flatnonzero(np.abs(coefficients) > noise / 8)
    coefficients = coefficients[: kept[-1] + 1 if len(kept) else 1]

    shift = _OFF_GRID * step
    between = _samples(function, enclosure, step * np.arange(size) + shift) / unit
    misfit = max(
        np.abs(values - _on_boundary(coefficients, enclosure.q, size, 0.0)).max(),
        np.abs(between - _on_boundary(coefficients, enclosure.q, size, shift)).max(),
        *(_misfit_beside(pole, function, enclosure, coefficients, unit) for pole in function.poles),
    )
    resolved = len(coefficients) < size // 5 and misfit <= 8 * noise * np.sqrt(16 + len(kept))
    distance = max(2 * misfit, inner.max() / unit)  # on a narrow enclosure, noise is no misfit
    remainder = enclosure.crouzeix * (distance + EPS * values.any()) * unit
    wide = enclosure.radius > 1e-12 * abs(enclosure.center) + 1e-280
    flat = wide and not function.named and (np.append(values, between) == values[0]).all()
    return Series(coefficients * unit, float(remainder), bool(resolved and not flat), bool(flat))


def _misfit_beside(
    pole: complex, function: Function, enclosure: Enclosure, coefficients: np.ndarray, unit: float
) -> float:
    """Where the boundary passes a pole, whose peak may lie between all other samples."""
    (low, high), offset = enclosure.ends, complex(pole - enclosure.center)
    if not low < pole.real < high:
        return 0.0
    angle = np.copysign(np.arccos(np.clip(2 * offset.real / (high - low), -1, 1)), offset.imag)
    height = enclosure.boundary(angle).imag
    k = np.arange(1, len(coefficients))
    turn = np.exp(1j * angle * k)
    fitted = coefficients[0] + np.sum(coefficients[1:] * (turn + enclosure.q**k / turn))
    return float(abs(function(pole.real + (1j * height if height else 0)) / unit - fitted))


def _samples(function: Function, enclosure: Enclosure, angles: np.ndarray) -> np.ndarray:
    points = enclosure.boundary(angles)
    try:
        return function.finite(points, f"on {enclosure} that encloses the spectrum of A")
    except ValueError as error:  # a smaller enclosure, or the eigenvalues themselves, may do
        raise Unsuitable(str(error)) from None


def _has_real_coefficients(function: Function, enclosure: Enclosure, values: np.ndarray) -> bool:
    if enclosure.is_interval:
        return not values.imag.any()
    if isinstance(enclosure.center, complex):
        return False
    mirrored = np.abs(values[1:] - values[:0:-1].conj()).max() < 1e-8
    return bool(mirrored) and function.is_real(np.linspace(*enclosure.ends, 9))


def _on_boundary(coefficients: np.ndarray, q: float, size: int, shift: float) -> np.ndarray:
    """The polynomial on a grid of angles turned by `shift`; there F_k is w^k + (q / w)^k."""
    k = np.arange(len(coefficients))
    turn = np.exp(1j * shift * k)
    spectrum = np.zeros(size, dtype=complex)
    spectrum[k] = coefficients * turn
    spectrum[-k[1:]] = (coefficients * q**k / turn)[1:]
    return np.fft.ifft(spectrum) * size
