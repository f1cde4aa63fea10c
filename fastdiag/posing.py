"""Check the arguments of a public function, and state them as a `Problem`."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from fastdiag import planner
from fastdiag.approximation.function import Function
from fastdiag.approximation.named import as_function
from fastdiag.matrix.intake import as_matrix
from fastdiag.matrix.stored import require_unmasked, working_dtype
from fastdiag.options import checked_options
from fastdiag.problem import Problem


def is_list(f: Any) -> bool:
    return isinstance(f, list | tuple)


def pose(quantity: str, A: Any, f: Any, options: dict, weight: str | None = "weight") -> Problem:
    checked = checked_options(options)
    planner.require_known(checked.method)
    functions = _functions(quantity, f)
    matrix = as_matrix(A, weight=weight, max_memory=checked.max_memory)
    if checked.spectrum is not None and not matrix.hermitian:
        raise ValueError(f"spectrum={checked.spectrum} is for a Hermitian A, and this A is not")
    return Problem(quantity, matrix, functions, checked)


def _functions(quantity: str, f: Any) -> tuple[Function, ...]:
    if not is_list(f):
        return (as_function(f),)
    if quantity not in ("trace", "diagonal"):
        raise TypeError(f"f must be one function for {quantity}; trace and diagonal take a list")
    if not f:
        raise ValueError("f is an empty list; give at least one function")
    return tuple(map(as_function, f))


def pose_entries(A: Any, f: Any, rows: Any, cols: Any, options: dict) -> Problem:
    if np.shape(rows) != np.shape(cols):
        raise ValueError(
            f"rows and cols must have the same shape, but they have {np.shape(rows)} "
            f"and {np.shape(cols)}"
        )
    problem = pose("entries", A, f, options)
    problem.rows = _indices("rows", rows, problem.matrix.n)
    problem.cols = _indices("cols", cols, problem.matrix.n)
    return problem


def _indices(name: str, given: Any, n: int) -> np.ndarray:
    require_unmasked(name, given)
    indices = np.ravel(given)
    if indices.size and indices.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, not dtype {indices.dtype}")
    outside = indices[(indices < 0) | (indices >= np.uint64(n))]
    if outside.size:
        raise ValueError(
            f"{name} holds the index {outside[0]}, which is out of range: A has {n} rows, "
            "numbered from 0"
        )
    return indices.astype(np.int64)


def pose_apply(A: Any, f: Any, b: Any, options: dict) -> Problem:
    problem = pose("apply", A, f, options)
    require_unmasked("b", b)
    n, vectors = problem.matrix.n, b.toarray() if sp.issparse(b) else np.asarray(b)
    dtype = working_dtype(vectors.dtype, "b")
    if vectors.ndim not in (1, 2) or len(vectors) != n:
        raise ValueError(f"b must have shape ({n},) or ({n}, m), but its shape is {vectors.shape}")
    if not np.isfinite(vectors).all():
        raise ValueError("b must be finite, but it holds NaN or infinity")
    problem.vectors = np.asarray(vectors[:, None] if vectors.ndim == 1 else vectors, dtype).view()
    problem.vectors.flags.writeable = False  # it may be the caller's memory
    return problem
