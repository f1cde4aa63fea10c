"""What the dense solvers share: reading an answer off f(A)."""

import numpy as np

from fastdiag.matrix.base import tidy
from fastdiag.quantities.outcome import Outcome, magnitudes
from fastdiag.quantities.problem import Problem

AN_EIGENVALUE = "an eigenvalue of A"


def outcome(
    problem: Problem, value: np.ndarray, error: np.ndarray, kind: str, diagonal: np.ndarray
) -> Outcome:
    """`value` and the `diagonal` of f(A) have the functions on their first axis."""
    scale = magnitudes(value)
    if problem.need.listed:
        scale = np.maximum(scale, magnitudes(diagonal[:, problem.need.rows]))
    if not problem.need.everything:
        return Outcome(value, error, scale, kind, None)
    # Entries below the error are noise, and would only fill the sparse result.
    sizes = np.abs(value[0])
    level = min(error[0], (problem.tolerance(scale)[0] - error[0]) / 2)
    places = np.flatnonzero(~(sizes <= max(level, 0)))
    n = len(sizes)
    arrays = value.take(places), places % n, places.searchsorted(np.arange(0, n * n + 1, n))
    if len(places) < n * n:
        sizes.put(places, 0)
        error = error + sizes.max()
    return Outcome([tidy(*arrays)], error, scale, kind, None)


def real_if_possible(values: np.ndarray) -> np.ndarray:
    return values.real if np.iscomplexobj(values) and not values.imag.any() else values
