"""The random numbers of steps that take no `rng`, and must give the same bits each time."""

import numpy as np

_SEED = 0x9E3779B97F4A7C15


def fixed_generator() -> np.random.Generator:
    """A new generator with a fixed seed, which no caller is likely to use.

    With a common seed such as 0, a random test vector could repeat the random data in A.
    """
    return np.random.default_rng(_SEED)
