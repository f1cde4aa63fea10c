"""The random numbers of steps that take no `rng`, and must give the same bits each time."""

import numpy as np

_SEED = 0x9E3779B97F4A7C15


def fixed_generator() -> np.random.Generator:
    """Its seed is one that no caller uses. With 0, a test vector could mirror the data in A."""
    return np.random.default_rng(_SEED)
