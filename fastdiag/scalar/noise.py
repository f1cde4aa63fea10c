"""Estimate the rounding error inside a caller's function, from samples that lie close together.

Over a tiny interval a smooth function is a quartic, so the residual of a least-squares fit is
rounding noise. The interval is widened until the values change, because a function such as
log(1 + x) is a staircase at a tiny x. The result is an estimate, and all constants here are tuned.
"""

import numpy as np

from fastdiag.core import safety
from fastdiag.scalar.function import Function

_SITES = 96  # the most points at which the noise is measured
# Thirteen abscissae in [-1, 1]. Their spacing is irregular, so that no staircase aliases with it.
_SIDE = np.sqrt([0.02, 0.11, 0.23, 0.43, 0.71, 0.97])
_OFFSETS = np.concatenate([-_SIDE[::-1], [0], _SIDE * 0.93])
_QUARTICS = np.vander(_OFFSETS, 5)


def noise(function: Function, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """An estimate of the error in each of the `values` of f at `points`; 0 for a named function.

    The noise is measured at sites that are spread over the points by modulus. Each value is given
    the smaller of the largest relative and the largest absolute noise at any site.
    """
    if function.named or not points.size:
        return np.zeros(values.shape)
    ranks = np.unique(np.linspace(0, points.size - 1, _SITES).astype(int))
    sites = np.argsort(np.abs(points), axis=None)[ranks]
    scatter = _scatter(function, points.flat[sites])
    noisy = scatter > 0
    with np.errstate(all="ignore"):
        relative = (scatter[noisy] / np.abs(values.flat[sites][noisy])).max(initial=0)
        return np.fmin(relative * np.abs(values), scatter.max())


def _scatter(function: Function, points: np.ndarray) -> np.ndarray:
    """The largest residual of a quartic fit to f around each point, times a safety factor.

    The half-width of the fit starts at 2^-36 |x| and grows 32-fold until the values change on both
    sides. If they have not by max(2^-10 |x|, 2^-17), or if x is 0, the result is 0.
    """
    scatter, moduli = np.zeros(len(points)), np.abs(points)
    active, widths = np.flatnonzero(moduli), 2.0**-36 * moduli
    while len(active):
        try:
            values = function(points[active, None] + widths[active, None] * _OFFSETS)
        except TypeError:  # it raises beyond its domain
            break
        with np.errstate(all="ignore"):
            changes = values - values[:, [len(_SIDE)]]
            # A jump or a saturated tail moves the values on one side only, or only once.
            moves = (np.diff(values) != 0).reshape(len(active), 2, -1).sum(axis=2).min(axis=1)
            moved = (moves > len(_SIDE) // 2) & np.isfinite(changes).all(axis=1)
            residuals = changes[moved] - changes[moved] @ (_QUARTICS @ np.linalg.pinv(_QUARTICS))
            largest = np.abs(residuals).max(axis=1, initial=0)
            scatter[active[moved]] = safety.CALLABLE_NOISE * largest
        widths = np.maximum(32 * widths, 1e-18)
        active = active[~moved & (widths < np.maximum(2.0**-10 * moduli, 2.0**-17))[active]]
    return scatter
