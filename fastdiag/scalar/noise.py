"""The rounding inside a caller's function, measured from samples that lie close together.

A smooth function is a quartic there, so what a fit leaves is noise. The samples spread until the
values move, for log(1 + x) is a staircase at a tiny x.
"""

import numpy as np

from fastdiag.core import safety
from fastdiag.scalar.function import Function

_PLACES = 96
_SIDE = np.sqrt([0.02, 0.11, 0.23, 0.43, 0.71, 0.97])  # in step with no staircase
_OFFSETS = np.concatenate([-_SIDE[::-1], [0], _SIDE * 0.93])
_QUARTICS = np.vander(_OFFSETS, 5)


def noise(function: Function, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """About the largest error in each of the `values` of f at `points`; 0 for a named function."""
    if function.named or not points.size:
        return np.zeros(values.shape)
    ranks = np.unique(np.linspace(0, points.size - 1, _PLACES).astype(int))
    places = np.argsort(np.abs(points), axis=None)[ranks]
    scatter = _scatter(function, points.flat[places])
    seen = scatter > 0
    with np.errstate(all="ignore"):
        relative = (scatter[seen] / np.abs(values.flat[places][seen])).max(initial=0)
        return np.fmin(relative * np.abs(values), scatter.max())


def _scatter(function: Function, points: np.ndarray) -> np.ndarray:
    found, sizes = np.zeros(len(points)), np.abs(points)
    still, widths = np.flatnonzero(sizes), 2.0**-36 * sizes
    while len(still):
        try:
            values = function(points[still, None] + widths[still, None] * _OFFSETS)
        except TypeError:  # it raises beyond its domain
            break
        with np.errstate(all="ignore"):
            changes = values - values[:, [len(_SIDE)]]
            # A jump or a saturated tail moves the values on one side only, or only once.
            moves = (np.diff(values) != 0).reshape(len(still), 2, -1).sum(axis=2).min(axis=1)
            moved = (moves > len(_SIDE) // 2) & np.isfinite(changes).all(axis=1)
            fits = changes[moved] @ (_QUARTICS @ np.linalg.pinv(_QUARTICS))
            found[still[moved]] = safety.CALLABLE_NOISE * np.abs(changes[moved] - fits).max(
                axis=1, initial=0
            )
        widths = np.maximum(32 * widths, 1e-18)
        still = still[~moved & (widths[still] < np.maximum(2.0**-10 * sizes[still], 2.0**-17))]
    return found
