"""How far a converging sequence still is from its limit."""

import numpy as np

_SLOWEST = 0.95  # the ratio assumed of changes that do not shrink


def remaining(change: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Twice the sum of the changes to come, if they shrink like the last two.

    It is never less than twice the last change. Where steps grow geometrically, this holds for
    algebraic convergence too.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.fmin(change / earlier, _SLOWEST)
    return 2 * change * np.maximum(ratio / (1 - ratio), 1)
