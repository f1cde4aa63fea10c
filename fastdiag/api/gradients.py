"""The gradient of a trace, with the trace itself."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastdiag.api.signatures import Keywords, MatrixLike, Unpack, public_as
from fastdiag.core import Result
from fastdiag.planning import solving
from fastdiag.quantities import Problem
from fastdiag.quantities.gradient import Gradient, gradient_of

_TRACES = "trace", "logdet", "entropy", "estrada_index"  # the calls that have a gradient


def with_value(problem: Problem) -> Result[sp.csr_array]:
    """Solve for a gradient, and put the trace itself into ``info["value"]``.

    The trace is computed separately, unless the gradient's method has given it accurately enough.
    """
    assert isinstance(problem.quantity, Gradient)
    result = solving.solve(problem)
    trace, info = problem.quantity.trace, dict(result.info)
    options = dataclasses.replace(trace.options, method="auto", samples=None)
    if not info.get("value_error", np.inf) <= trace.tolerance_at(np.abs(info.get("value", 0))):
        separate = solving.solve(dataclasses.replace(trace, options=options))
        info |= {"value": separate.value, "value_error": float(separate.error)}
        result = dataclasses.replace(result, converged=result.converged and separate.converged)
    return dataclasses.replace(result, info=info)


def stated_gradient(trace: Problem, A: Any) -> Problem[sp.csr_array]:
    """The problem of the gradient of `trace`, on the pattern of A with its explicit zeros."""
    pattern = None
    if sp.issparse(A) and A.nnz != (trace.matrix.original or trace.matrix).nnz:
        listed = sp.coo_array(A)
        pattern = sp.csr_array((np.ones(listed.nnz, bool), (listed.row, listed.col)), A.shape)
    with solving.numerics():
        return gradient_of(trace, pattern)


@public_as(with_value)
def gradient(
    quantity: Callable[..., Result], A: MatrixLike, *args: Any, **options: Unpack[Keywords]
) -> Problem[sp.csr_array]:
    """The derivative of ``quantity(A, *args, **options)`` by each stored entry of A.

    `quantity` is `trace`, `logdet`, `entropy` or `estrada_index`. The value is a ``csr_array`` on
    the pattern of A, with any zeros that a sparse A stores. Entry (i, j) is the derivative by
    ``A[i, j]`` alone, so it is ``f'(A)[j, i]``. The tolerance is as for `entries`.
    ``info["value"]`` is the quantity itself, within ``info["value_error"]``.

    Examples
    --------
    >>> import fastdiag as fd
    >>> result = gradient(fd.logdet, np.array([[2.0, 1.0], [1.0, 2.0]]))
    >>> result.value.toarray().round(4), round(float(result.info["value"]), 4)
    (array([[ 0.6667, -0.3333],
           [-0.3333,  0.6667]]), 1.0986)
    """
    if not hasattr(quantity, "states") or quantity.__name__ not in _TRACES:
        name = getattr(quantity, "__name__", repr(quantity))
        hint = "; there is no second derivative" if name == "gradient" else ""
        raise TypeError(
            f"the first argument of gradient must be fd.{', fd.'.join(_TRACES[:-1])} or "
            f"fd.{_TRACES[-1]}, not {name}{hint}"
        )
    return stated_gradient(quantity.states(A, *args, **options), A)
