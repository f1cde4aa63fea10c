"""What the dense algorithms share: turning a dense result into an `Outcome`."""

import numpy as np

from fastdiag.core.csr import from_arrays
from fastdiag.quantities import Kind, Outcome, Problem


def outcome(problem: Problem, value: np.ndarray, error: np.ndarray, kind: str) -> Outcome:
    """The outcome for a dense `value` with this `error`, whose `kind` is bound or estimate.

    If all of f(A) is required, it is returned as a sparse matrix. Entries are dropped if they are
    within the error, and within half of what the error leaves of the tolerance. The largest dropped
    one is added to the error.
    """
    if problem.need.kind is not Kind.WHOLE:
        return Outcome(value, error, kind)
    moduli, n = np.abs(value[0]), len(value[0])
    scale = moduli.max(keepdims=True)[0]
    threshold = min(error[0], (problem.tolerance_at(scale)[0] - error[0]) / 2)
    kept = np.flatnonzero(~(moduli <= max(threshold, 0)))
    arrays = value.take(kept), kept % n, kept.searchsorted(np.arange(0, n * n + 1, n))
    if len(kept) < n * n:
        moduli.put(kept, 0)
        error = error + moduli.max()
    return Outcome([from_arrays(*arrays)], error, kind, scale=scale)


def real_if_possible(values: np.ndarray) -> np.ndarray:
    return values.real if np.iscomplexobj(values) and not values.imag.any() else values
