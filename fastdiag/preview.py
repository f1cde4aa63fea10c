"""What a call would run, without running it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastdiag import api, applications, planner, restating, threads
from fastdiag.planner import Plan
from fastdiag.posing import pose, pose_apply, pose_entries
from fastdiag.problem import Problem

_POSERS: dict[Any, Callable[..., Problem]] = {
    api.trace: lambda A, f, **options: pose("trace", A, f, options),
    api.diagonal: lambda A, f, **options: pose("diagonal", A, f, options),
    api.entries: lambda A, f, rows, cols, **options: pose_entries(A, f, rows, cols, options),
    api.funm: lambda A, f, **options: pose("funm", A, f, options),
    api.toeplitz_funm: lambda T, f, **options: pose("toeplitz_funm", T, f, options),
    api.apply: lambda A, f, b, **options: pose_apply(A, f, b, options),
    applications.logdet: applications.pose_logdet,
    applications.entropy: applications.pose_entropy,
    applications.estrada_index: applications.pose_estrada_index,
    applications.subgraph_centrality: applications.pose_subgraph_centrality,
}


def plan(quantity: Callable[..., Any], /, *args: Any, **options: Any) -> Plan:
    """The method, degree, work and memory of ``quantity(*args, **options)``, and the runners-up.

    Examples
    --------
    >>> import fastdiag as fd
    >>> A = fd.gallery.lattice((100, 100), disorder=1.0, rng=0)
    >>> plan(fd.diagonal, A, "exp").method
    'sweep'
    """
    if not callable(quantity) or quantity not in _POSERS:
        names = ", ".join(f"fd.{known.__name__}" for known in _POSERS)
        raise TypeError(f"the first argument of plan must be one of {names}, not {quantity!r}")
    problem = _POSERS[quantity](*args, **options)
    if problem.is_empty:
        return Plan("dense", None, 0.0, 0.0, "bound")
    with threads.serial_blas(), np.errstate(all="ignore"):
        return planner.plan(next(restating.forms(problem)).problem)
