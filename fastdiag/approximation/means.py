"""The mean of f over a spectrum, with its error, from the Chebyshev moments."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from fastdiag.approximation.enclosure import Enclosure
from fastdiag.approximation.series import Series
from fastdiag.core.limits import EPS
from fastdiag.matrix.moments import Moments
from fastdiag.scalar.function import Function

_RISK = 0.005  # the rest of the 1% is room for stopping on the samples themselves


def interval_of(moments: Moments) -> Enclosure:
    return Enclosure.interval(*moments.interval, moments.proven, 0.0)


def unit_noise(numbers: float, count: int) -> float:
    """The noise of `count` means at once, from so many normal numbers, for a deviation of 1."""
    return 2 * np.sqrt(np.log(6 * count / _RISK) / numbers)


def means(
    moments: Moments, functions: Sequence[Function], series: Sequence[Series]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each function its mean, a bound on the bias, and the noise, which holds for all at once.

    The means of local moments have a column for each row.
    """
    table = 2 * moments.values.reshape(moments.degree + 1, -1)
    table[0] /= 2
    rounding = 2 * moments.rounding + 2 * EPS * len(table)
    found = []
    for function, one in zip(functions, series, strict=True):
        known, rest = np.split(one.coefficients, [len(table)])
        value = known @ table[: len(known)]
        bias = one.remainder + np.abs(known) @ rounding[: len(known)]
        bias += _truncation(rest, table, rounding)
        noise = _noise(moments, function, one, table, len(functions)) if moments.samples else 0.0
        found.append((value.reshape(moments.values.shape[1:]), bias, noise))
    values, biases, noises = map(np.array, zip(*found, strict=True))
    return values, biases, noises


def _at_most(coefficients: np.ndarray, table: np.ndarray, rounding: np.ndarray) -> float:
    """The greatest mean that a real series can have, in any column."""
    known, rest = np.split(coefficients, [len(table)])
    spare = np.abs(known) @ rounding[: len(known)] + 2 * np.abs(rest).sum()
    return float(np.max(known @ table[: len(known)], initial=0) + spare)


def _truncation(rest: np.ndarray, table: np.ndarray, rounding: np.ndarray) -> float:
    """The rest of a series is a fast wave under a slow envelope, whose square the moments resolve.

    So the rest of a narrow peak counts only for the eigenvalues that are near it.
    """
    worst = 2 * float(np.abs(rest).sum())
    if not worst:
        return 0.0
    envelopes = [np.fft.fft(part / worst, 2 * len(rest)) for part in (rest.real, rest.imag)]
    square = np.fft.ifft(sum(np.abs(one) ** 2 for one in envelopes))[: len(rest)].real
    return worst * min(2 * np.sqrt(_at_most(square, table, rounding) + 64 * EPS), 1)


def _noise(
    moments: Moments, function: Function, series: Series, table: np.ndarray, count: int
) -> float:
    """By Laurent and Massart's bounds on a quadratic form in normal numbers.

    They need the range of f, and its deviation over the spectrum. That is at most what the range
    and the mean allow, and what the same samples show of the square, whose lower tail is light.
    """
    size = scipy.fft.next_fast_len(2 * len(series.coefficients) + 64)
    values = function(interval_of(moments).boundary(np.linspace(0, np.pi, size + 1)))
    unit, energy = unit_noise(moments.n * moments.samples, count), moments.energy
    known, rest = np.split(series.coefficients, [len(table)])
    middle = known @ table[: len(known), 0]
    doubt = _truncation(rest, table, moments.rounding) + series.remainder
    errors = []
    for part, mean in (values.real, middle.real), (values.imag, middle.imag):
        if not (span := 1.01 * np.ptp(part)):
            continue
        scaled = (part - mean) / span
        square = scipy.fft.dct(scaled**2, 1) / (2 * size)
        seen = _at_most(square, table, moments.rounding)
        low, deviation = scaled.min(), 0.5
        for _ in range(12):  # each is valid, given the one before
            error = (unit * deviation + unit**2 / 2) / energy
            off = error + doubt / span
            place = np.clip(0.5, -low - off, -low + off)
            by_range = np.sqrt(max(place * (1 - place), 0))
            by_square = unit / 2 + np.sqrt(unit**2 / 4 + energy * (seen + error**2))
            deviation = min(deviation, by_range, by_square)
        errors.append(span * min(error, 1))
    return float(np.hypot.reduce(errors, initial=0))
