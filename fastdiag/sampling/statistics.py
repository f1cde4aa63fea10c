"""From samples of the forms to a value with a 99% interval."""

from typing import Any, NamedTuple

import numpy as np

from fastdiag.approximation.polynomial import Approximation
from fastdiag.core.limits import EPS
from fastdiag.sampling.quadrature import Forms

FEWEST_SAMPLES = 8  # of a part, for its variance to be believed
# A form of random signs may take one value 3 times in 4, so fewer samples may all agree by luck.
FEWEST_SIGNS = 20

# Together these risk 0.8%. The rest of the 1% is room for stopping on the samples themselves.
_QUANTILE = 1 - 0.007 / 2
_LOG_TAIL_RISK = np.log(4 / 0.001)  # two sides, of a real and an imaginary part
# A form may be as heavy-tailed as one squared normal, whose sample variance is 7 times as unsure.
_KURTOSIS_COST = 7


class Round(NamedTuple):
    """An unbiased estimate from `counts` fresh samples of each part; arrays go by function.

    `bias` bounds what quadrature and `rounding` add. `deviations` has a column for each part.
    """

    value: np.ndarray
    bias: np.ndarray
    rounding: np.ndarray
    deviations: np.ndarray
    counts: np.ndarray
    degree: float

    @classmethod
    def of(cls, forms: Forms, counts: np.ndarray) -> "Round":
        starts = np.cumsum(counts) - counts
        shares = np.repeat(1 / counts, counts)
        with np.errstate(over="ignore", invalid="ignore"):  # the caller reports an overflow
            means = np.add.reduceat(forms.values * shares, starts, axis=1)
            gaps = np.abs(forms.values - np.repeat(means, counts, axis=1))
            deviations = np.hypot.reduceat(gaps, starts, axis=1) / np.sqrt(
                np.maximum(counts - 1, 1)
            )
            adding = EPS * (32 + counts.max()) * np.abs(forms.values)
            bias, rounding = (((part + adding) * shares).sum(axis=1) for part in forms[1:3])
            return cls(means.sum(axis=1), bias, rounding, deviations, counts, forms.degree)


class Estimate(NamedTuple):
    """`deviation` is the standard deviation of `value`, and `spread` half of its interval."""

    value: np.ndarray
    bias: np.ndarray
    rounding: np.ndarray
    deviation: np.ndarray
    spread: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return self.bias + self.spread

    def plus(self, value: Any, bias: Any, rounding: Any) -> "Estimate":
        """The estimate with a term that is not random."""
        return Estimate(self.value + value, self.bias + bias, self.rounding + rounding, *self[3:])


def combine(rounds: list[Round]) -> Estimate:
    """Rounds count by their size, never by their own variance, which would bias the mean."""
    from scipy.special import stdtrit

    weights = np.array([one.counts.sum() for one in rounds], dtype=float)
    weights /= weights.sum()
    value, bias, rounding = (
        (weights[:, None] * [one[field] for one in rounds]).sum(axis=0) for field in range(3)
    )
    terms = np.hstack(
        [w * one.deviations / np.sqrt(one.counts) for w, one in zip(weights, rounds, strict=True)]
    )
    deviation = np.hypot.reduce(terms, axis=1)
    # Satterthwaite's degrees of freedom for a sum of sample variances.
    freedoms = np.maximum(np.concatenate([one.counts for one in rounds]) - 1, 1)
    with np.errstate(invalid="ignore"):
        shares = np.nan_to_num(terms / np.where(deviation > 0, deviation, 1)[:, None])
    freedom = 1 / np.maximum((shares**4 / freedoms).sum(axis=1), 1e-9) / _KURTOSIS_COST
    with np.errstate(over="ignore"):
        return Estimate(value, bias, rounding, deviation, stdtrit(freedom, _QUANTILE) * deviation)


def tail_bound(approximation: Approximation, n: int, degree: int, samples: float) -> np.ndarray:
    """The paper's tail bound for the full estimator, with its variance bound put in.

    No sample is further off than the bound of the deterministic estimator.
    """
    error = approximation.truncation(degree)
    # The off-diagonal part of a block of f(A) has these norms, in units of `error`.
    frobenius = np.sqrt(n)
    spectral = min(2, frobenius) if approximation.enclosure.norm == 2 else frobenius
    linear = 4 * _LOG_TAIL_RISK * spectral / samples
    likely = linear + np.sqrt(linear**2 + 8 * _LOG_TAIL_RISK * frobenius**2 / samples)
    parts = 2 if approximation.is_complex or not approximation.enclosure.is_interval else 1
    with np.errstate(over="ignore"):
        return error * min(np.sqrt(parts) * likely, 2 * n)
