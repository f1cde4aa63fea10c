"""What the dense solvers share: reading an answer off f(A)."""

import numpy as np

from fastdiag.core.csr import from_arrays
from fastdiag.quantities import Kind, Outcome, Problem


def outcome(problem: Problem, value: np.ndarray, error: np.ndarray, kind: str) -> Outcome:
    """The outcome for a dense `value`. All of f(A) becomes sparse, without its noise."""
    if problem.need.kind is not Kind.WHOLE:
        return Outcome(value, error, kind)
    sizes, n = np.abs(value[0]), len(value[0])
    scale = sizes.max(keepdims=True)[0]
    level = min(error[0], (problem.tolerance_at(scale)[0] - error[0]) / 2)
    places = np.flatnonzero(~(sizes <= max(level, 0)))
    arrays = value.take(places), places % n, places.searchsorted(np.arange(0, n * n + 1, n))
    if len(places) < n * n:
        sizes.put(places, 0)
        error = error + sizes.max()
    return Outcome([from_arrays(*arrays)], error, kind, scale=scale)


def real_if_possible(values: np.ndarray) -> np.ndarray:
    return values.real if np.iscomplexobj(values) and not values.imag.any() else values
