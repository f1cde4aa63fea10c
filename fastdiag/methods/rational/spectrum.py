"""Intervals that hold a Hermitian spectrum, and keep clear of where f is singular or too large."""

from typing import NamedTuple

import numpy as np

from fastdiag.approximation.region import Region
from fastdiag.core.errors import Unsuitable, no_gap
from fastdiag.methods import factorising
from fastdiag.methods.rational.inertia import Counter, Gap, NoGap
from fastdiag.quantities.problem import Problem
from fastdiag.scalar.function import Function

_TOUCHING = 1e-9  # of the norm: a singularity so near a bound is worth a search for the true end
_ROUNDING = 2.0**-44  # of the norm: an eigenvalue so far beyond a branch point lies on it
_STEEP, _MILD = 1e4, 8  # |f| at a bound, over |f| within the spectrum
_MOST_BREAKS, _MOST_ROUNDS = 8, 8


class Survey(NamedTuple):
    """Proven ends, the breaks of each function near or between them, and the steep sides."""

    low: float
    high: float
    breaks: list[tuple[float, Function]]
    steep: list[int]

    @property
    def size(self) -> float:
        return max(abs(self.low), abs(self.high))

    @property
    def factorisations(self) -> int:
        """About how many it takes to find the region."""
        return 3 * len(self.breaks) + 4 * len(self.steep)


def survey(problem: Problem) -> Survey:
    low, high = next(iter(problem.proven_intervals())).ends
    whole, near = Region(np.array([[low, high]])), _TOUCHING * max(abs(low), abs(high))
    breaks = {
        point: function
        for function in problem.functions
        for point in whole.breaks(function)
        if low - near <= point <= high + near
    }
    least = problem.matrix.shared(factorising.inner_range)[0]
    for function in problem.functions:
        if function.cut and least < -near:
            raise Unsuitable(_not_definite(function, f"reaches {least:.6g} or below"))
    if len(breaks) > _MOST_BREAKS:
        raise Unsuitable("f has too many jumps or poles where the spectrum of A may lie")
    inner = np.clip(problem.matrix.shared(factorising.spread_range), low, high)
    steep = [side for side in (0, 1) if not _is_mild(problem, (low, high)[side], inner, _STEEP)]
    taken = [any(point <= inner.mean() for point in breaks), any(p > inner.mean() for p in breaks)]
    return Survey(low, high, list(breaks.items()), [side for side in steep if not taken[side]])


def _is_mild(problem: Problem, end: float, inner: np.ndarray, factor: float) -> bool:
    points = np.linspace(inner[0], inner[1], 33)
    return all(
        np.abs(f(end)) / factor <= np.fmax.reduce(np.abs(f(points)), initial=1e-300) < np.inf
        for f in problem.functions
    )


def region(problem: Problem, counter: Counter) -> Region:
    found = problem.shared(survey)
    ends = [found.low, found.high]
    for side in found.steep:
        ends[side] = _tightened(problem, counter, ends[side], side)
    gaps = sorted({gap(found, counter, point, function) for point, function in found.breaks})
    lows = np.maximum.accumulate([ends[0], *(one.high for one in gaps)])
    pieces = np.stack([lows, np.minimum([*(one.low for one in gaps), ends[1]], ends[1])], axis=1)
    return Region(pieces[pieces[:, 0] < pieces[:, 1]])


def gap(found: Survey, counter: Counter, point: float, function: Function) -> Gap:
    """Around a break of f, or else a ValueError that says what lies there."""
    try:
        proven = counter.gap(point, found.size)
    except NoGap as failure:
        low, high = failure.low, failure.high
    else:
        if function.cut and proven.below:
            raise ValueError(_not_definite(function, f"reaches {proven.low:.6g} or below"))
        return proven
    if point > found.high:
        return Gap(found.high, np.inf, counter.matrix.n)
    if point < found.low or point == found.low and function.ends_at(point):
        return Gap(-np.inf, found.low, 0)
    if function.ends_at(point):
        edge = counter.at(point - _ROUNDING * found.size, definite=True)
        if edge and not edge.below:
            return Gap(-np.inf, point, 0)
    if function.cut:
        raise ValueError(_not_definite(function, f"comes within {min(-low, high):.3g} of 0"))
    raise ValueError(no_gap(function.name, point, low, high))


def _not_definite(function: Function, evidence: str) -> str:
    return (
        f"f = {function.name} is singular or undefined from 0 down, but A is not positive "
        f"definite, or too badly conditioned to tell: its spectrum {evidence}"
    )


def _tightened(problem: Problem, counter: Counter, end: float, side: int) -> float:
    """Each Cholesky factorisation that succeeds proves an end, and its solves point to the next."""
    count, sign = counter.at(end, keep=True, definite=True), 2 * side - 1
    other = problem.matrix.shared(factorising.inner_range)[1 - side]
    for _ in range(_MOST_ROUNDS):
        if count is None:
            break
        end = sign * min(sign * end, sign * count.shift + count.doubt)
        inner, count = sign * (sign * count.nearest(16)).max(), None
        if _is_mild(problem, end, np.array([inner, other]), _MILD):
            break
        for share in 1 / 32, 1 / 4, 2 / 3:
            if count := counter.at(inner + share * (end - inner), keep=True, definite=True):
                break
    return end
