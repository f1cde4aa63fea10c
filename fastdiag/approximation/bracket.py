"""Two polynomials with f between them on an interval, from two Gauss-type quadrature rules.

If the derivative of order k + 1 of f keeps its sign, so does the error of a Hermite interpolant of
degree k that has double nodes inside the interval. A simple node at the right end flips that sign.
So two Gauss-Radau rules, or for an odd k a Gauss and a Gauss-Lobatto rule, give a pair that
brackets f, and with it every trace and diagonal entry (Golub and Meurant, Matrices, Moments and
Quadrature with Applications, 2010). Any nodes do. The nodes of the spectral measure make the gap
least where the eigenvalues are, so a rough measure costs only width, and never the proof.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastdiag.approximation.measure import Measure
from fastdiag.approximation.series import Series
from fastdiag.core import EPS, safety
from fastdiag.scalar.function import Function
from fastdiag.spectrum import Enclosure


class Rule(NamedTuple):
    """A quadrature rule on the interval mapped to [-1, 1].

    Attributes
    ----------
    angles
        The nodes are the cosines of these.
    weights
        The weights, which sum to 1.
    double
        Whether the interpolant also matches f' at the node, as it does at all but the ends.
    """

    angles: np.ndarray
    weights: np.ndarray
    double: np.ndarray


class Rules(NamedTuple):
    """Two quadrature rules whose interpolants bracket f.

    Attributes
    ----------
    degree
        The degree of the interpolants, up to which both rules are exact.
    pair
        The Gauss and the Lobatto rule for an odd degree, or the left and the right Radau rule.
    middle, gap
        For each function, the mean of the two quadrature sums, and half of their distance.
    """

    degree: int
    pair: tuple[Rule, Rule]
    middle: np.ndarray
    gap: np.ndarray

    @classmethod
    def of(
        cls, measure: Measure, functions: Sequence[Function], interval: Enclosure, degree: int
    ) -> "Rules":
        """The rules of this degree, or of a lower one if the measure has so few atoms.

        The Radau and Lobatto rules extend the Jacobi matrix by one row, so that ends of the
        interval become eigenvalues (Golub, 1973).
        """
        alphas, betas = measure.jacobi((degree + 1) // 2) - [[interval.center], [0]]
        alphas, betas = alphas / (2 * interval.capacity), betas / (2 * interval.capacity)
        degree = min(degree, 2 * len(alphas))
        left, right = (_last_pivot(alphas, betas, end) for end in (-1.0, 1.0))
        if degree % 2:
            # The square of the last off-diagonal entry that makes both -1 and 1 eigenvalues.
            square = 2 / (1 / left - 1 / right)
            first = _rule(alphas, betas[:-1], [])
            second = _rule([*alphas, square / left - 1], [*betas[:-1], square**0.5], [0, -1])
        else:
            first = _rule([*alphas, betas[-1] ** 2 / left - 1], betas, [0])
            second = _rule([*alphas, betas[-1] ** 2 / right + 1], betas, [-1])
        points = interval.boundary(np.append(first.angles, second.angles))
        terms = np.array([f(points) for f in functions]) * np.append(first.weights, second.weights)
        a, b = (part.sum(axis=1) / 2 for part in np.split(terms, [len(first.angles)], axis=1))
        return cls(degree, (first, second), a + b, np.abs(a - b))

    def polynomials(self, functions: Sequence[Function], interval: Enclosure) -> Series:
        """The mean m of each function's two interpolants, and then their half-distances h.

        In exact arithmetic |f - m| <= h on the interval. The remainder of m covers rounding, so
        that |f - m| <= h + remainder: it is a multiple of the largest violation on a grid and at
        the nodes, plus the rounding of the coefficients.
        """
        first, second = (_interpolants(r, functions, interval, self.degree) for r in self.pair)
        grid = np.linspace(0, np.pi, 4 * self.degree + 8)
        angles = np.concatenate([grid, *(rule.angles for rule in self.pair)])
        basis = _basis(angles, self.degree)
        middles, halves = (first + second) / 2, (first - second) / 2
        halves *= np.sign(halves[:, :1])  # the mean of a polynomial that keeps its sign
        values = np.array([f(interval.boundary(angles)) for f in functions])
        excess = (np.abs(values - middles @ basis.T) - halves @ basis.T).max(axis=1, initial=0)
        rounding = 8 * EPS * (np.abs(first) + np.abs(second)).sum(axis=1)
        remainders = safety.BRACKET_VIOLATION * excess + rounding
        return Series.of(np.vstack([middles, halves]), np.append(remainders, 0 * remainders))


def _last_pivot(alphas: np.ndarray, betas: np.ndarray, end: float) -> np.floating:
    """The last pivot of the LDL^T factorisation of J - end * I, for the Jacobi matrix J.

    `end` is -1 or 1, on or beyond the eigenvalues of J. So each pivot has the sign of -end, which
    is enforced against rounding.
    """
    pivot = np.inf
    for alpha, beta in zip(alphas.tolist(), [0.0, *betas.tolist()], strict=False):
        pivot = -end * max(end * (end - alpha + beta**2 / pivot), EPS)
    return np.float64(pivot)


def _rule(diagonal: ArrayLike, off_diagonal: ArrayLike, ends: list[int]) -> Rule:
    """The quadrature rule of a Jacobi matrix, by the algorithm of Golub and Welsch (1969).

    `ends` lists the prescribed nodes by their index: 0 for the node at -1, and -1 for that at 1.
    """
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(off_diagonal, -1))
    nodes, double = np.clip(nodes, 1e-9 - 1, 1 - 1e-9), np.ones(len(nodes), bool)
    nodes[ends], double[ends] = [1.0 if end else -1.0 for end in ends], False
    return Rule(np.arccos(nodes), vectors[0] ** 2, double)


def _basis(angles: np.ndarray, degree: int) -> np.ndarray:
    """The Faber polynomials F_0 = 1 and F_k = 2 cos(k * angle), with a row for each angle."""
    basis = 2 * np.cos(np.outer(angles, np.arange(degree + 1)))
    basis[:, 0] = 1
    return basis


def _interpolants(
    rule: Rule, functions: Sequence[Function], interval: Enclosure, degree: int
) -> np.ndarray:
    """The Faber coefficients of each function's Hermite interpolant at the nodes of `rule`.

    Derivatives are taken with respect to minus the angle. For f they come from the complex-step
    formula g'(t) = Im g(t + ih) / h with h = 1e-20, which is accurate to full precision.
    """
    inner, k = rule.angles[rule.double], np.arange(degree + 1)
    system = np.vstack([_basis(rule.angles, degree), 2 * k * np.sin(np.outer(inner, k))])
    stepped = interval.boundary(inner) + 2e-20j * interval.capacity * np.sin(inner)
    points = interval.boundary(rule.angles)
    data = np.array([np.append(f(points), 1e20 * f(stepped).imag) for f in functions])
    return np.linalg.solve(system, data.T).T
