"""How far rounding moves p_k(A) when the three-term recurrence evaluates it, to first order."""

from typing import NamedTuple

import numpy as np

from fastdiag.core.limits import EPS
from fastdiag.matrix.base import Matrix
from fastdiag.spectrum.enclosure import Enclosure
from fastdiag_kernels.polynomial.clenshaw import largest_terms

_OVERSAMPLING = 3  # points on a half turn, for each degree
_ANCHORS = 4


class Rounding(NamedTuple):
    """The sources of error.

    Attributes
    ----------
    step
        The norm of the error of one step.
    terms
        For each k, how many products an inner product of vectors F_k/2(B) e_i may add up. It is 0
        where no method takes such products.
    """

    enclosure: Enclosure
    step: float
    terms: np.ndarray

    @classmethod
    def of(cls, matrix: Matrix, enclosure: Enclosure, degree: int, paired: bool) -> "Rounding":
        steps = (np.arange(degree + 1) + 1) // 2
        if not matrix.has_entries:
            row, terms = matrix.nnz // matrix.n, np.ones(len(steps))
        else:
            row = matrix.surrogate.longest_line
            # s steps reach no more rows than there are walks, or multisets of offsets.
            walks = steps * np.log(row + 1)
            multisets = np.cumsum(np.log1p(len(matrix.offsets) / np.arange(1, steps[-1] + 2)))
            reached = np.minimum(walks, np.append(0, multisets)[steps])
            terms = np.exp(np.minimum(reached, np.log(matrix.n)))
        unit = EPS / 2 * (row + 3) * (2 if matrix.is_complex else 1)
        shift = (unit + matrix.precision) * enclosure.spread + matrix.defect
        step = enclosure.faber_bound * (shift / enclosure.capacity + unit)
        return cls(enclosure, step, terms * paired)

    def errors(self, sizes: np.ndarray, known: np.ndarray) -> np.ndarray:
        """For each row of magnitudes of coefficients, the error at each degree.

        An error made j steps earlier is carried along by a Faber polynomial of the second kind,
        whose norm is at most j + 1, and at most 2 / (1 - |q|). In a series that oscillates these
        cancel, so that the growth over the whole series may be `known` to be less.
        """
        q, k = abs(self.enclosure.q), np.arange(len(self.terms))
        carried = sizes * np.cumsum(np.minimum(k, np.inf if q == 1 else 2 / (1 - q)))
        growth = np.cumsum(carried, axis=1)
        if np.isfinite(known).any():
            with np.errstate(invalid="ignore"):
                growth = np.fmin(growth, known[:, None] + (growth[:, -1:] - growth))
        sums = EPS * (self.enclosure.faber_bound * self.terms + len(k))
        return self.step * growth + np.cumsum(sizes * sums, axis=1)

    @staticmethod
    def anchors(known: np.ndarray) -> int:
        """For how many series `true_growths` must run Clenshaw's recurrence."""
        return len(known) if np.isinf(known).any() else min(len(known), _ANCHORS)

    def true_growths(self, coefficients: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Sharp bounds on the growth. Two that are `known` differ by no more than those bounds."""
        if self.anchors(known) == len(known):
            return np.minimum([self._true_growth(row) for row in coefficients], known)
        levels = known.max() * np.linspace(0.3, 1, _ANCHORS)
        anchors = np.unique(np.abs(known - levels[:, None]).argmin(axis=1))
        near = [self._true_growth(coefficients[j]) + np.abs(known - known[j]) for j in anchors]
        return np.min([known, *near], axis=0)

    def _true_growth(self, coefficients: np.ndarray) -> float:
        """The error of step j enters the sum times the j-th term of Clenshaw's recurrence."""
        unit = np.abs(coefficients).max() or 1.0
        c = np.append(np.trim_zeros(coefficients, "b") / unit, np.zeros(5, complex))
        ways = [np.outer(c, [1, 0, 0, 0])]
        if self.terms.any():  # F_2j and F_2j+1 come from <v_j, v_j> and <v_j+1, v_j>
            j = np.arange((len(c) - 1) // 2)
            ways.append(np.column_stack([0 * j, c[2 * j - 1], 2 * c[2 * j], c[2 * j + 1]]))
            ways[1][1, :2] = c[1] - c[3::2].sum(), 0
        return unit * max(self._summed_terms(weights, len(c)) for weights in ways)

    def _summed_terms(self, weights: np.ndarray, degree: int) -> float:
        count, last = _OVERSAMPLING * degree, len(weights) - 1
        angles = np.pi / count * np.arange(count + 1 if self.enclosure.is_interval else 2 * count)
        work, squares = np.zeros((len(angles), 4), complex), np.zeros(len(weights))
        work[:, 2:] = 2 * np.cos(np.outer(angles, [last, last + 1]))
        largest_terms(weights, float(self.enclosure.q), np.exp(1j * angles), work, squares)
        between_samples = 1 / np.cos(np.pi / 2 / _OVERSAMPLING)
        return float(self.enclosure.crouzeix * between_samples * np.sqrt(squares).sum())
