"""What the dense solvers share: reading an answer off f(A)."""

import numpy as np
import scipy.sparse as sp

from fastdiag.methods.offer import Outcome, magnitudes
from fastdiag.problem import Problem

AN_EIGENVALUE = "an eigenvalue of A"


def read(problem: Problem, whole: np.ndarray) -> np.ndarray:
    """The quantity, from all of f(A)."""
    if problem.quantity == "trace":
        return np.asarray(whole.trace())
    if problem.quantity == "diagonal":
        return whole.diagonal()
    if problem.quantity == "entries":
        return whole[problem.rows, problem.cols]
    return whole @ problem.vectors if problem.quantity == "apply" else whole


def gathered(problem: Problem, errors: np.ndarray) -> float:
    """The error of the quantity, from that of each entry of f(A)."""
    if problem.quantity == "apply":
        return float((errors @ np.abs(problem.vectors)).max())
    return float(read(problem, errors).max())


def outcome(
    problem: Problem, value: np.ndarray, error: np.ndarray, kind: str, diagonal: np.ndarray
) -> Outcome:
    """`value` has the functions on its first axis. `diagonal` is that of f(A), for "entries"."""
    scale = magnitudes(value)
    if problem.quantity == "entries":
        scale = np.maximum(scale, np.abs(diagonal[problem.rows]).max())
    if problem.quantity != "funm":
        return Outcome(value, error, scale, kind, None)
    # Entries below the error are noise, and would only fill the sparse result.
    sizes = np.abs(value[0])
    noise = sizes <= min(error[0], (problem.tolerance(scale)[0] - error[0]) / 2)
    error = error + sizes.max(where=noise, initial=0)
    return Outcome([sp.csr_array(np.where(noise, 0, value[0]))], error, scale, kind, None)


def real_if_possible(values: np.ndarray) -> np.ndarray:
    return values.real if np.iscomplexobj(values) and not values.imag.any() else values
