"""From samples of the quadratic forms to an estimate of the trace, with a 99% confidence interval.

The n rows are partitioned. A *form* is v* f(A) v, for a random vector v that is nonzero on one
part. The estimate of tr f(A) is the sum over the parts of the mean form, and these means are
independent. `combine` gives it Student's interval, from the sample variances. `tail_bound` gives an
interval a priori, which needs no variance.
"""

from typing import NamedTuple

import numpy as np

from fastdiag.approximation import Approximation
from fastdiag.core import EPS
from fastdiag.sampling.quadrature import Forms

MIN_SAMPLES = 8  # heuristic: the fewest samples of a part whose variance is trusted
# The form of a Rademacher vector may take one value 3 times in 4, so fewer samples than these may
# all agree by luck.
MIN_RADEMACHER = 20

# Student's interval fails with probability 0.7%, and the tail bound with 0.1%. The rest of the 1%
# allows for a stopping rule that looks at the samples themselves.
_STUDENT_LEVEL = 1 - 0.007 / 2
_LOG_TAIL_RISK = np.log(4 / 0.001)  # 4: two sides, of a real and an imaginary part
# A form may be as heavy-tailed as one squared normal, of kurtosis 15. Its sample variance then
# varies (15 - 1) / (3 - 1) times as much as for normal samples, so the degrees of freedom shrink.
_KURTOSIS_FACTOR = 7


class Round(NamedTuple):
    """An estimate of the trace from fresh samples of each part, unbiased if the forms are exact.

    Attributes
    ----------
    value
        For each function, the sum over the parts of the mean form.
    bias, rounding
        For each function, the error of `value` from inexact forms, and the rounding in that.
    deviations
        The sample standard deviation of one form, of shape (functions, parts).
    counts
        The number of samples of each part.
    degree
        The degree up to which the forms would be exact for a polynomial f.
    """

    value: np.ndarray
    bias: np.ndarray
    rounding: np.ndarray
    deviations: np.ndarray
    counts: np.ndarray
    degree: float

    @classmethod
    def of(cls, forms: Forms, counts: np.ndarray) -> "Round":
        """The statistics of forms that are sorted by part, with `counts` of each."""
        starts = np.cumsum(counts) - counts
        weights = np.repeat(1 / counts, counts)
        with np.errstate(over="ignore", invalid="ignore"):  # the caller reports an overflow
            means = np.add.reduceat(forms.values * weights, starts, axis=1)
            gaps = np.abs(forms.values - np.repeat(means, counts, axis=1))
            freedoms = np.maximum(counts - 1, 1)
            deviations = np.hypot.reduceat(gaps, starts, axis=1) / np.sqrt(freedoms)
            summation = EPS * (32 + counts.max()) * np.abs(forms.values)  # the means' own rounding
            bias = ((forms.errors + summation) * weights).sum(axis=1)
            rounding = ((forms.rounding + summation) * weights).sum(axis=1)
            return cls(means.sum(axis=1), bias, rounding, deviations, counts, forms.degree)


class SampleMean(NamedTuple):
    """An estimate of the trace with its confidence interval. Each field has an entry for each f.

    Attributes
    ----------
    value, bias, rounding
        The estimate, its error from inexact forms, and the rounding in that error.
    standard_error, half_width
        The standard deviation of `value`, and half the width of its confidence interval.
    """

    value: np.ndarray
    bias: np.ndarray
    rounding: np.ndarray
    standard_error: np.ndarray
    half_width: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return self.bias + self.half_width

    def plus(
        self, value: np.ndarray | float, bias: np.ndarray | float, rounding: np.ndarray | float
    ) -> "SampleMean":
        """The estimate after adding a term that is not random."""
        return SampleMean(self.value + value, self.bias + bias, self.rounding + rounding, *self[3:])


def combine(rounds: list[Round]) -> SampleMean:
    """The weighted mean of some rounds, with Student's interval.

    A round is weighted by its size, never by its own variance, which would bias the mean. The
    variance is a sum of sample variances s_i^2 with d_i degrees of freedom, so it has about
    (sum s_i^2)^2 / sum (s_i^4 / d_i) of them (Satterthwaite, 1946).
    """
    from scipy.special import stdtrit

    weights = np.array([batch.counts.sum() for batch in rounds], dtype=float)
    weights /= weights.sum()
    value = (weights[:, None] * [batch.value for batch in rounds]).sum(axis=0)
    bias = (weights[:, None] * [batch.bias for batch in rounds]).sum(axis=0)
    rounding = (weights[:, None] * [batch.rounding for batch in rounds]).sum(axis=0)
    weighted = zip(weights, rounds, strict=True)
    terms = np.hstack([w * batch.deviations / np.sqrt(batch.counts) for w, batch in weighted])
    sigma = np.hypot.reduce(terms, axis=1)
    freedoms = np.maximum(np.concatenate([batch.counts for batch in rounds]) - 1, 1)
    with np.errstate(invalid="ignore"):
        shares = np.nan_to_num(terms / np.where(sigma > 0, sigma, 1)[:, None])
    freedom = 1 / np.maximum((shares**4 / freedoms).sum(axis=1), 1e-9) / _KURTOSIS_FACTOR
    with np.errstate(over="ignore"):
        return SampleMean(value, bias, rounding, sigma, stdtrit(freedom, _STUDENT_LEVEL) * sigma)


def tail_bound(approximation: Approximation, n: int, degree: int, samples: float) -> np.ndarray:
    """The a priori half-width of the estimate's interval, on a partition of this degree.

    On such a partition, p(A)_ij = 0 for all rows i != j of a part and all p of this degree.

    The noise is the mean of N = `samples` forms v^T E v of Rademacher vectors, where E holds the
    off-diagonal entries of f(A) that join two rows of a part. By Cortinovis and Kressner (2022),

        P(|noise| >= t) <= 2 exp(-N t^2 / (8 ||E||_F^2 + 8 t ||E||_2)),

    which is solved for t. E is also a part of f(A) - p(A). So if e bounds the norm of that,
    ||E||_F <= sqrt(n) e, as in the variance bound of the paper (Hamadi, Mahdavi-Amiri and
    Schweitzer, 2024), and ||E||_2 <= 2 e if the norm is the 2-norm. No sample is further off than
    2 n e, the bound of deterministic probing.
    """
    error = approximation.truncation(degree)
    frobenius = np.sqrt(n)  # this norm, the next one and t are in units of `error`
    spectral = min(2, frobenius) if approximation.enclosure.norm == 2 else frobenius
    linear = 4 * _LOG_TAIL_RISK * spectral / samples
    t = linear + np.sqrt(linear**2 + 8 * _LOG_TAIL_RISK * frobenius**2 / samples)
    real_terms = 2 if approximation.is_complex or not approximation.enclosure.is_interval else 1
    with np.errstate(over="ignore"):
        return error * min(np.sqrt(real_terms) * t, 2 * n)
