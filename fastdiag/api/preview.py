"""What a call would run, without running it."""

from collections.abc import Callable
from typing import ParamSpec

from fastdiag.core import Result
from fastdiag.planning import solving
from fastdiag.planning.plan import Plan

_P = ParamSpec("_P")


def plan(quantity: Callable[_P, Result], /, *args: _P.args, **options: _P.kwargs) -> Plan:
    """The method, degree, work and memory of ``quantity(*args, **options)``, and the runners-up.

    Examples
    --------
    >>> import fastdiag as fd
    >>> A = fd.gallery.lattice((100, 100), disorder=1.0, rng=0)
    >>> plan(fd.diagonal, A, "exp").method
    'sweep'
    """
    if not hasattr(quantity, "states"):
        raise TypeError(
            "the first argument of plan must be a call that returns a Result, such as fd.trace, "
            f"fd.diagonal or fd.logdet, not {quantity!r}"
        )
    return solving.plan(quantity.states(*args, **options))
