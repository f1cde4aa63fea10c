"""The mean of f over a spectrum, with its error, from Chebyshev moments.

This is the kernel polynomial method (Weisse, Wellein, Alvermann and Fehske, Rev. Mod. Phys. 78,
2006), with the series of f itself in the place of a damping kernel.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from fastdiag.approximation.series import Series
from fastdiag.core import EPS
from fastdiag.matrix.moments import Moments
from fastdiag.scalar.function import Function, values_at
from fastdiag.spectrum import Enclosure

_RISK = 0.005  # the rest of the 1% is room for stopping on the samples themselves
_BLOCK = 2**16  # coefficients that are transformed at once


def interval_of(moments: Moments) -> Enclosure:
    return Enclosure.interval(*moments.interval, moments.proven, 0.0)


def unit_noise(numbers: float, count: int) -> float:
    """The noise of `count` means at once, from so many normal numbers, for a deviation of 1."""
    return 2 * np.sqrt(np.log(6 * count / _RISK) / numbers)


def means(
    moments: Moments, functions: Sequence[Function], series: Series
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each function its mean, a bound on the bias, and the noise, which holds for all at once.

    The means of local moments have a column for each row.
    """
    table = 2 * moments.values.reshape(moments.degree + 1, -1)  # the means of the F_k
    table[0] /= 2
    rounding = 2 * moments.rounding + 2 * EPS * len(table)
    known, rest = np.split(series.coefficients, [len(table)], axis=1)
    values = known @ table[: known.shape[1]]
    bias, noise = (
        series.remainder + np.abs(known) @ rounding[: known.shape[1]],
        np.zeros(len(known)),
    )
    unit = unit_noise(moments.n * max(moments.samples, 1), len(functions))
    step = max(_BLOCK // series.coefficients.shape[1], 1)
    for some in (slice(first, first + step) for first in range(0, len(known), step)):
        bias[some] += _truncation(rest[some], table, rounding)
        if moments.samples:
            size = scipy.fft.next_fast_len(2 * series.coefficients.shape[1] + 64)
            points = interval_of(moments).boundary(np.linspace(0, np.pi, size + 1))
            centred = values_at(functions[some], points) - values[some]
            parts = (centred.real, centred.imag) if np.iscomplexobj(centred) else (centred,)
            errors = [_noise(moments, table, part, bias[some], unit) for part in parts]
            noise[some] = np.hypot.reduce(errors, initial=0)
    return values.reshape(len(known), *moments.values.shape[1:]), bias, noise


def _largest_mean(coefficients: np.ndarray, table: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """The greatest mean that each real series can have, in any column of the table."""
    known, rest = np.split(coefficients, [len(table)], axis=1)
    spare = np.abs(known) @ rounding[: known.shape[1]] + 2 * np.abs(rest).sum(axis=1)
    return np.max(known @ table[: known.shape[1]], axis=1, initial=0) + spare


def _truncation(rest: np.ndarray, table: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """A bound on the mean of the terms that the moments do not reach.

    They make a fast wave under a slow envelope, whose square the moments resolve. So by the
    Cauchy-Schwarz inequality the rest of a narrow peak counts only for the eigenvalues near it.
    """
    worst = 2 * np.abs(rest).sum(axis=1)
    if not worst.any():
        return worst
    scaled, size = rest / worst.clip(1e-300)[:, None], scipy.fft.next_fast_len(2 * rest.shape[1])
    parts = (scaled.real, scaled.imag) if np.iscomplexobj(rest) else (scaled,)
    power = sum(np.abs(scipy.fft.rfft(part, size)) ** 2 for part in parts)
    square = scipy.fft.irfft(power, size)[:, : rest.shape[1]]
    return worst * np.minimum(2 * np.sqrt(_largest_mean(square, table, rounding) + 64 * EPS), 1)


def _noise(
    moments: Moments, table: np.ndarray, centred: np.ndarray, bias: np.ndarray, unit: float
) -> np.ndarray:
    """Laurent and Massart's bound on a quadratic form in normal numbers (Ann. Statist. 28, 2000).

    It needs the range of f, and its deviation over the spectrum. That is at most what the range and
    the mean allow, and what the same samples show of the square, whose lower tail is light.
    `centred` holds each function at Chebyshev points, less its estimated mean.
    """
    span, energy = 1.01 * np.ptp(centred, axis=1), moments.energy
    scaled = centred / np.where(span > 0, span, np.inf)[:, None]
    square = scipy.fft.dct(scaled**2, 1) / (2 * (scaled.shape[1] - 1))
    seen = _largest_mean(square, table, moments.rounding)
    height, deviation = -scaled.min(axis=1), np.full(len(span), 0.5)
    for _ in range(12):  # each bound is valid, given the one before
        error = (unit * deviation + unit**2 / 2) / energy
        off = error + bias / span.clip(1e-300)
        place = np.clip(0.5, height - off, height + off)
        by_range = np.sqrt(np.maximum(place * (1 - place), 0))
        by_square = unit / 2 + np.sqrt(unit**2 / 4 + energy * (seen + error**2))
        deviation = np.min([deviation, by_range, by_square], axis=0)
    return span * np.minimum(error, 1)
