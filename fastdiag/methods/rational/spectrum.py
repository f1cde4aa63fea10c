"""Intervals that hold a Hermitian spectrum, and keep clear of where f is singular or too large."""

from typing import NamedTuple, cast

import numpy as np

from fastdiag.approximation.region import Region
from fastdiag.core import finish
from fastdiag.core.errors import Unsuitable, no_gap
from fastdiag.methods.rational.inertia import Counter, Gap, NoGap
from fastdiag.quantities.problem import Problem
from fastdiag.scalar.function import Function
from fastdiag.spectrum import Enclosure
from fastdiag.spectrum.rows import rayleigh_range, typical_range

_TOUCHING = 1e-9  # of the norm: a singularity so near a bound is worth a search for the true end
_ROUNDING = 2.0**-44  # of the norm: an eigenvalue so far beyond a branch point lies on it
_STEEP, _MILD = 1e4, 8  # |f| at a bound, over |f| within the spectrum
_TOO_MANY = "f has too many jumps or poles where the spectrum of A may lie"
_MOST_BREAKS, _MOST_ROUNDS = 8, 8


class Survey(NamedTuple):
    """Proven ends, the breaks of each function near or between them, and the steep sides.

    The breaks are sorted from the middle of the spectrum outward. Of those beyond its typical
    range, the first on each side as a rule has a gap that holds the others. `gaps` counts so.
    """

    low: float
    high: float
    breaks: list[tuple[float, Function]]
    gaps: int
    steep: list[int]

    @property
    def size(self) -> float:
        return max(abs(self.low), abs(self.high))

    @property
    def factorisations(self) -> int:
        """About how many it takes to find the region."""
        return 3 * self.gaps + 4 * len(self.steep)


def survey(problem: Problem) -> Survey:
    low, high = cast(Enclosure, finish(problem.intervals.proven())).ends
    whole, near = Region(np.array([[low, high]])), _TOUCHING * max(abs(low), abs(high))
    found = [(point, f) for f in problem.functions for point in whole.breaks(f)]
    breaks = [(point, f) for point, f in found if low - near <= point <= high + near]
    least, most = problem.matrix.derived(rayleigh_range)
    for function in problem.functions:
        if function.cut and least < -near:
            raise Unsuitable(_not_definite(function, f"reaches {least:.6g} or below"))
    points = np.unique([point for point, _ in breaks])
    gaps = (
        np.count_nonzero((points > least) & (points < most))
        + int(any(points <= least))
        + int(any(points >= most))
    )
    if gaps > _MOST_BREAKS:
        raise Unsuitable(_TOO_MANY)
    inner = np.clip(problem.matrix.derived(typical_range), low, high)
    taken = any(points <= inner.mean()), any(points > inner.mean())
    steep = [
        side
        for side in (0, 1)
        if not taken[side] and not _is_mild(problem, (low, high)[side], inner, _STEEP)
    ]
    breaks.sort(key=lambda pair: (abs(pair[0] - (least + most) / 2), not pair[1].cut))
    return Survey(low, high, breaks, int(gaps), steep)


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
    gaps: list[Gap] = []
    for point, function in found.breaks:
        if not any(
            one.low <= point < one.high and not (function.cut and one.below) for one in gaps
        ):
            if len(gaps) == 2 * _MOST_BREAKS:
                raise Unsuitable(_TOO_MANY)
            gaps = sorted({*gaps, gap(found, counter, point, function)})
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
    other = problem.matrix.derived(rayleigh_range)[1 - side]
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
