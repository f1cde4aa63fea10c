"""Two polynomials with f between them on an interval, from two quadrature rules.

If the derivative of order k + 1 of f keeps its sign, so does the error of an interpolant of degree
k that has double nodes inside the interval. A simple node at the right end flips that sign. So two
Gauss-Radau rules, or for an odd k a Gauss and a Lobatto rule, give a pair that brackets f, and with
it every trace and diagonal entry. Any nodes do. Those of the spectral measure make the gap least
where the eigenvalues are, so a rough measure costs only width, and never the proof.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastdiag.approximation.measure import Measure
from fastdiag.approximation.series import Series
from fastdiag.core.limits import EPS
from fastdiag.scalar.function import Function
from fastdiag.spectrum.enclosure import Enclosure


class Rule(NamedTuple):
    """Nodes as angles on the interval's boundary, their weights, and which of them are double."""

    angles: np.ndarray
    weights: np.ndarray
    double: np.ndarray


class Rules(NamedTuple):
    """The two rules of one degree, and their mean and half their gap for each function."""

    degree: int
    pair: tuple[Rule, Rule]
    middle: np.ndarray
    gap: np.ndarray

    @classmethod
    def of(
        cls, measure: Measure, functions: Sequence[Function], interval: Enclosure, degree: int
    ) -> "Rules":
        """The degree is lowered to what a measure with few atoms needs."""
        alphas, betas = measure.jacobi((degree + 1) // 2) - [[interval.center], [0]]
        alphas, betas = alphas / (2 * interval.capacity), betas / (2 * interval.capacity)
        degree = min(degree, 2 * len(alphas))
        left, right = (_last_pivot(alphas, betas, end) for end in (-1.0, 1.0))
        if degree % 2:
            square = 2 / (1 / left - 1 / right)
            first = _rule(alphas, betas[:-1], [])
            second = _rule([*alphas, square / left - 1], [*betas[:-1], square**0.5], [0, -1])
        else:
            first = _rule([*alphas, betas[-1] ** 2 / left - 1], betas, [0])
            second = _rule([*alphas, betas[-1] ** 2 / right + 1], betas, [-1])
        points = interval.boundary(np.append(first.angles, second.angles))
        terms = np.array([f(points) for f in functions]) * np.append(first.weights, second.weights)
        one, other = (part.sum(axis=1) / 2 for part in np.split(terms, [len(first.angles)], axis=1))
        return cls(degree, (first, second), one + other, np.abs(one - other))

    def polynomials(self, functions: Sequence[Function], interval: Enclosure) -> Series:
        """The mean of each function's pair, and then half of each pair's difference.

        The remainders cover how far rounding has pushed the polynomials across f.
        """
        first, second = (_interpolants(one, functions, interval, self.degree) for one in self.pair)
        grid = np.linspace(0, np.pi, 4 * self.degree + 8)
        angles = np.concatenate([grid, *(rule.angles for rule in self.pair)])
        basis = _basis(angles, self.degree)
        middles, halves = (first + second) / 2, (first - second) / 2
        halves *= np.sign(halves[:, :1])  # the mean of a polynomial that keeps its sign
        values = np.array([f(interval.boundary(angles)) for f in functions])
        excess = (np.abs(values - middles @ basis.T) - halves @ basis.T).max(axis=1, initial=0)
        remainders = 2 * excess + 8 * EPS * (np.abs(first) + np.abs(second)).sum(axis=1)
        return Series.of(np.vstack([middles, halves]), np.append(remainders, 0 * remainders))


def _last_pivot(alphas: np.ndarray, betas: np.ndarray, end: float) -> np.floating:
    """Of the Jacobi matrix less `end`, which lies on or beyond its eigenvalues."""
    pivot = np.inf
    for alpha, beta in zip(alphas.tolist(), [0.0, *betas.tolist()], strict=False):
        pivot = -end * max(end * (end - alpha + beta**2 / pivot), EPS)
    return np.float64(pivot)


def _rule(diagonal: Sequence | np.ndarray, beside: Sequence | np.ndarray, ends: list[int]) -> Rule:
    """`ends` are the places among the nodes of those that lie at an end of [-1, 1]."""
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    nodes, double = np.clip(nodes, 1e-9 - 1, 1 - 1e-9), np.ones(len(nodes), bool)
    nodes[ends], double[ends] = [1.0 if end else -1.0 for end in ends], False
    return Rule(np.arccos(nodes), vectors[0] ** 2, double)


def _basis(angles: np.ndarray, degree: int) -> np.ndarray:
    basis = 2 * np.cos(np.outer(angles, np.arange(degree + 1)))
    basis[:, 0] = 1
    return basis


def _interpolants(
    rule: Rule, functions: Sequence[Function], interval: Enclosure, degree: int
) -> np.ndarray:
    """Hermite's, with slopes by the angle, which a tiny imaginary step gives to full precision."""
    inner, k = rule.angles[rule.double], np.arange(degree + 1)
    system = np.vstack([_basis(rule.angles, degree), 2 * k * np.sin(np.outer(inner, k))])
    stepped = interval.boundary(inner) + 2e-20j * interval.capacity * np.sin(inner)
    points = interval.boundary(rule.angles)
    data = np.array([np.append(f(points), 1e20 * f(stepped).imag) for f in functions])
    return np.linalg.solve(system, data.T).T
