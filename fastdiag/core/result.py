"""The record that every computation returns."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from decimal import ROUND_CEILING, Context
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np
from numpy.typing import DTypeLike

V_co = TypeVar("V_co", covariant=True)


class _Info(dict):
    """A read-only dict, which is still a dict to ``dataclasses.asdict``, JSON and pickle."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("the info of a Result is read-only; dict(result.info) makes a copy")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Generic[V_co]):
    """A value with its error. It works in ``float()``, ``complex()`` and ``np.asarray()``.

    Attributes
    ----------
    value
        The answer. For a list of functions it gains a first axis.
    error
        Absolute, for each number in `value`, rounding included. For a list of functions it is an
        array with one number a function.
    error_kind
        ``"bound"``: the true error is never larger. ``"confidence"``: it is larger at most once
        in 100. ``"estimate"``: as a rule it is not larger.
    converged
        Whether ``error <= max(atol, rtol * scale)``, for every function.
    method, degree
        What ran. A method without a degree has None.
    info
        Counts such as ``"submatrix_size"``, ``"parts"`` and ``"matvecs"``.

    Examples
    --------
    >>> import fastdiag as fd
    >>> result = fd.trace(np.zeros((3, 3)), "exp")
    >>> round(float(result), 9), result.error_kind, result.converged
    (3.0, 'bound', True)
    """

    value: V_co
    error: float | np.ndarray
    error_kind: str
    converged: bool
    method: str
    degree: int | None
    info: Mapping[str, float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "info", _Info(self.info))

    def __reduce__(self) -> tuple:
        return Result, tuple(getattr(self, field.name) for field in fields(self))

    def __float__(self) -> float:
        number = complex(self)
        if number.imag:
            raise TypeError(f"the value {number} is complex; use complex(result) or result.value")
        return number.real

    def __complex__(self) -> complex:
        if not np.isscalar(self.value):
            raise TypeError(f"the value is {_describe(self.value)}, not a number; use result.value")
        return complex(self.value)  # type: ignore[arg-type]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        value: object = self.value
        if isinstance(value, Mapping):
            value = list(value.values())
        elif hasattr(value, "toarray"):
            value = value.toarray()
        return np.array(value, dtype) if copy else np.asarray(value, dtype)

    def __repr__(self) -> str:
        degree = "" if self.degree is None else f", degree {self.degree}"
        error = rounded_up(np.max(self.error))
        return (
            f"Result({_describe(self.value)}, error {error} ({self.error_kind}), "
            f"{self.method}{degree}{'' if self.converged else ', not converged'})"
        )


def rounded_up(error: float, digits: int = 2) -> str:
    """Format an error in `digits` significant digits, rounded up so that a bound stays a bound."""
    rounded = Context(prec=digits, rounding=ROUND_CEILING).create_decimal(repr(float(error)))
    return format(float(rounded), f".{digits}g")


def _describe(value: Any) -> str:
    """A short description of a value: its digits if it is small, and else its type and shape."""
    if np.isscalar(value):
        return format(value, ".12g")
    if isinstance(value, Mapping):
        return f"values for {len(value)} nodes"
    if isinstance(value, np.ndarray) and value.ndim == 1 and len(value) <= 4:
        return "[" + ", ".join(f"{number:.12g}" for number in value) + "]"
    name = "array" if isinstance(value, np.ndarray) else type(value).__name__
    return f"{name} of shape {value.shape}"
