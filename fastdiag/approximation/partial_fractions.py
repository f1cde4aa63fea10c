"""Functions as partial fractions: poles by AAA, weights by least squares, and a measured error."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fastdiag.approximation.region import Region
from fastdiag.core import EPS, Staged, Unsuitable
from fastdiag.runtime import PLANNING_RETURN, cost
from fastdiag.scalar.function import Function
from fastdiag.scalar.noise import noise

MOST_POLES = 120  # for one function, with both of a conjugate pair
_TRIES = 4  # for each function, on ever more samples
_FINEST = 1e-13  # of the largest |f|; AAA stalls below it
_NEAREST = 64 * EPS  # of the region's size; no factor can tell a nearer pole from the spectrum
_CHECKED = 96  # points of a panel. A polynomial of degree 32 is within 1.16 of its largest there
_NEAR = 10  # a miss by this factor is not wide
_LAWSON = 4
_RING = np.exp(1j * np.pi * np.arange(1, 32, 2) / 16)


class Fractions(NamedTuple):
    """``constants[j] + sum(weights[j] / (x - poles))`` for function j, within ``errors[j]`` at A.

    If they are `paired`, each pole above the real axis stands for its conjugate term too.
    """

    poles: np.ndarray
    weights: np.ndarray
    constants: np.ndarray
    paired: bool
    errors: np.ndarray

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values for each function, and bounds on their rounding."""
        poles, weights = self.poles, self.weights
        if self.paired:
            poles = np.append(poles, poles[poles.imag > 0].conj())
            weights = np.hstack([weights, weights[:, self.poles.imag > 0].conj()])
        terms = 1 / (points - poles[:, None])
        sizes = np.abs(weights) @ np.abs(terms) + np.abs(self.constants)[:, None]
        return weights @ terms + self.constants[:, None], 4 * EPS * sizes


class _Cap(int):
    """A limit that AAA does not see itself reach. It would warn, and no filter is thread-safe."""

    def __sub__(self, other: int) -> int:
        return int(self)


def fit_work(functions: int, poles: float) -> float:
    """The cost of a fit that ends with so many poles. Each step of AAA takes an SVD."""
    return cost(calls=5000 * functions, blas=3e4 * poles**3)


def fit(
    functions: Sequence[Function],
    sizes: np.ndarray,
    region: Region,
    accuracy: np.ndarray,
    paired: bool,
) -> Staged[Fractions]:
    """As near to `accuracy` as rounding allows. The function that is worst off adds its poles.

    `sizes` has the `largest` of each function.
    """
    wanted = np.maximum(accuracy / _spectral_factor(region), _FINEST * sizes).clip(1e-300)
    meshes = [region.smooth(f, goal / 8) for f, goal in zip(functions, wanted, strict=True)]
    edges, tries = np.unique(np.concatenate(meshes)), np.zeros(len(functions), int)
    own: dict[int, np.ndarray] = {}
    best, goals = _weighted(functions, region, edges, np.zeros(0, complex), paired), wanted.copy()
    while (misses := np.where(tries < _TRIES, best.errors / wanted, 0)).max() > 1:
        yield PLANNING_RETURN * fit_work(int(tries.sum()) + 1, len(best.poles))
        j, nearest = int(misses.argmax()), np.inf
        found = _poles(functions[j], region, meshes[j], tries[j], goals[j], paired)
        for poles in _usable(found, region, paired):
            trial = own | {j: poles}
            fitted = _weighted(functions, region, edges, np.concatenate([*trial.values()]), paired)
            if fitted.errors[j] <= max(best.errors[j] / 2, wanted[j]):
                best, own = fitted, trial
            if (nearest := min(nearest, fitted.errors[j], sizes[j])) < _NEAR * goals[j]:
                break
        # A near miss asks for more poles. A second wide one shows AAA to be beyond its strength.
        if nearest < _NEAR * goals[j]:
            goals[j] = max(goals[j] / 3, _FINEST * sizes[j])
        elif tries[j]:
            goals[j] *= (nearest / goals[j]) ** 0.3
        tries[j] += 1 if len(found) < MOST_POLES - 1 else 2
        meshes[j] = region.clear_of(poles, meshes[j])
    return best._replace(errors=_at_matrix(functions, region, edges, best))


def largest(function: Function, region: Region) -> float:
    """About the greatest |f|, which must be finite."""
    points = region.points(region.panels(region.smooth(function, np.inf)), 17)
    if not function.named:
        points = np.append(points, region.points(region.pieces, 2**14))
    try:
        return float(np.abs(function.finite(points, "where the spectrum of A may lie")).max())
    except ValueError as error:
        raise Unsuitable(str(error)) from None


def _poles(
    function: Function, region: Region, edges: np.ndarray, tries: int, goal: float, paired: bool
) -> np.ndarray:
    from scipy.interpolate import AAA

    panels = region.panels(edges)
    points = region.points(panels, max(6 + 2 * tries, 160 // len(panels))).ravel()
    points = points[np.append(np.abs(np.diff(points)) > 4 * EPS * np.abs(points[1:]), True)]
    points = points[1:] if region.outline else points  # a closed curve ends where it starts
    values = function(points)
    values = values.real if paired and region.outline is None else values
    unit, size = np.abs(values).max(), np.abs(points).max()
    if not unit:  # all of f is a peak between these points
        raise Unsuitable(f"f = {function.name} has features too fine for a rational function")
    turns = np.diff(values.real / unit)
    if np.count_nonzero(np.diff(turns[np.abs(turns) > 8 * goal / unit] > 0)) > MOST_POLES:
        raise Unsuitable(f"f = {function.name} oscillates too often for a rational function")
    goal = max(goal, 2 * noise(function, points, values).max())
    most = _Cap(min(MOST_POLES, len(points) // 2))
    found = AAA(points / size, values / unit, rtol=goal / unit, max_terms=most, clean_up=False)
    return size * _polished(found.poles(), found.support_points, found.weights)


def _usable(poles: np.ndarray, region: Region, paired: bool) -> Iterator[np.ndarray]:
    """Ever larger sets of poles off the region, with the upper one for a conjugate pair."""
    hull = region.points(region.pieces, 9)
    distances = region.distance(poles)
    if paired:
        poles = np.where(np.abs(poles.imag) < 0.02 * distances, poles.real, poles)
    poles = poles[distances > _NEAREST * np.abs(hull).max()]
    yield poles[poles.imag >= 0] if paired else poles
    if paired and region.outline:  # on complex samples AAA is not quite symmetric
        yield poles.real + 1j * np.abs(poles.imag)
    # A ring stands in for poles that cancel each other: those that are far, or nearly multiple.
    center, radius = hull.mean().real if paired else hull.mean(), np.abs(hull - hull.flat[0]).max()
    gone = np.abs(poles - center) > 2 * radius
    rings = [center + 2 * radius * _RING] * int(gone.any() or len(poles) < 4)
    for pole, distance in zip(poles, region.distance(poles), strict=True):
        if np.count_nonzero(near := ~gone & (np.abs(poles - pole) < 0.05 * distance)) > 1:
            middle = poles[near].mean()
            real = paired and abs(middle.imag) < 0.05 * distance
            rings.append((middle.real if real else middle) + distance / 6 * _RING)
            gone |= near
    if rings:
        poles = np.concatenate([poles[~gone], *rings])
        yield poles[poles.imag >= 0] if paired else poles


def _polished(poles: np.ndarray, support: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Aberth's iteration, since an eigenvalue problem misplaces poles that are tiny."""
    for _ in range(3):
        terms = 1 / (poles[:, None] - support)
        others = 1 / (poles[:, None] - poles + np.diag(np.full(len(poles), np.inf)))
        slopes = terms.sum(axis=1) - (terms**2 @ weights) / (terms @ weights)
        steps = 1 / (slopes - others.sum(axis=1))
        poles = poles - np.where(np.abs(steps) < 1e-10, steps, 0)
    return poles


def _weighted(
    functions: Sequence[Function],
    region: Region,
    edges: np.ndarray,
    poles: np.ndarray,
    paired: bool,
) -> Fractions:
    """The fractions for these poles, with their greatest errors on the region."""
    upper = paired & (poles.imag > 0)
    every = np.append(poles, poles[upper].conj())
    panels = region.panels(region.clear_of(every, edges))
    points = region.points(panels, max(9, 4 * len(every) // len(panels))).ravel()
    basis = np.hstack([1 / (points[:, None] - every), np.ones((len(points), 1))])
    solved = _minimax(basis, np.array([function(points) for function in functions]).T).T
    weights, constants = solved[:, : len(poles)], solved[:, -1]
    if paired:
        mirrors = weights.conj()
        mirrors[:, upper] = solved[:, len(poles) : -1].conj()
        weights, constants = (weights + mirrors) / 2, constants.real
    fractions = Fractions(poles, weights, constants, paired, np.zeros(0))
    errors = [
        _misfit(functions, fractions, region.points(some, _CHECKED).ravel()).max(axis=1)
        for some in np.array_split(panels, len(panels) // 64 + 1)
    ]
    return fractions._replace(errors=1.2 * np.max(errors, axis=0))


def _misfit(functions: Sequence[Function], fractions: Fractions, points: np.ndarray) -> np.ndarray:
    values, rounding = fractions(points)
    misfit = np.abs(np.array([function(points) for function in functions]) - values) + rounding
    return np.nan_to_num(misfit, nan=np.inf, posinf=np.inf)


def _minimax(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares, and for one function Lawson's weights, which level its error."""
    norms, units = np.abs(basis).max(axis=0), np.abs(values).max(axis=0).clip(1e-300)
    basis, values, shares = basis / norms, values / units, np.ones((len(basis), 1))
    found: list[tuple[float, int, np.ndarray]] = []
    for _ in range(_LAWSON if len(units) == 1 else 1):
        system = shares * basis, shares * values
        solved = scipy.linalg.lstsq(*system, 8 * EPS, check_finite=False, lapack_driver="gelsy")[0]
        misfit = np.abs(basis @ solved - values)
        found.append((misfit.max(), len(found), solved))
        shares = shares * np.sqrt(misfit[:, :1] / max(misfit.max(), 1e-300) + 0.01)
    return min(found)[2] / norms[:, None] * units


def _spectral_factor(region: Region) -> float:
    """About how much larger an error is at A than on the region."""
    return 1.0 if region.outline is None else 3.0


def _at_matrix(
    functions: Sequence[Function], region: Region, edges: np.ndarray, fractions: Fractions
) -> np.ndarray:
    """On a numerical range Crouzeix's constant holds, and on a norm's disc the Taylor series."""
    if (outline := region.outline) is None or outline.norm == 2:
        return fractions.errors * (1 if outline is None else outline.crouzeix)
    narrowest = np.diff(region.panels(region.clear_of(fractions.poles, edges))).min()
    if narrowest < 1e-3:
        raise Unsuitable(f"f has a singularity too near {outline} that encloses the spectrum of A")
    points = outline.boundary(np.linspace(0, 2 * np.pi, int(300 / narrowest), endpoint=False))
    values, rounding = fractions(points)
    misfits = np.array([function(points) for function in functions]) - values
    return 1.2 * np.abs(np.fft.fft(misfits)).mean(axis=1) + rounding.max(axis=1)
