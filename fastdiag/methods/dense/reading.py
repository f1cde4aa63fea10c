"""What the dense solvers share: reading an answer off f(A)."""

import numpy as np
import scipy.sparse as sp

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
    noise = sizes <= min(error[0], (problem.tolerance(scale)[0] - error[0]) / 2)
    error = error + sizes.max(where=noise, initial=0)
    return Outcome([sp.csr_array(np.where(noise, 0, value[0]))], error, scale, kind, None)


def real_if_possible(values: np.ndarray) -> np.ndarray:
    return values.real if np.iscomplexobj(values) and not values.imag.any() else values
