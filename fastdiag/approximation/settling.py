"""Estimate how far a converging sequence is from its limit, by geometric extrapolation."""

import numpy as np

_SLOWEST = 0.95  # tuned: the ratio that is assumed of changes that shrink slowly or not at all


def remaining(change: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """An estimate of the sum of the changes to come, from the last two.

    If they go on shrinking by r = change / earlier, that sum is change * r / (1 - r). The result is
    twice this, and never less than twice the last change. Where the steps of the sequence grow
    geometrically, algebraic convergence fits this model too.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.fmin(change / earlier, _SLOWEST)
    return 2 * change * np.maximum(ratio / (1 - ratio), 1)
