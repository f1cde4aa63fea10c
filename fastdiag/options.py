"""The keyword options that every public function takes, checked once."""

import math
import numbers
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from fastdiag.limits import MAX_MEMORY, MAX_WORK


@dataclass(frozen=True)
class Options:
    """See `fastdiag.trace` for the meaning of each."""

    rtol: float = 1e-6
    atol: float = 0.0
    method: str = "auto"
    degree: int | None = None
    samples: int | str | None = None
    spectrum: tuple[float, float] | None = None
    rng: Any = None
    progress: bool | None = None
    executor: Any = None
    max_work: float = MAX_WORK
    max_memory: float = MAX_MEMORY


def checked_options(given: dict[str, Any]) -> Options:
    """Options from keywords, where None stands for the default."""
    names = [field.name for field in fields(Options)]
    for name in given.keys() - names:
        raise TypeError(f"unknown option {name!r}; the options are {', '.join(names)}")
    return Options(
        **{name: _CHECKS[name](name, value) for name, value in given.items() if value is not None}
    )


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    return float(value)


def _tolerance(name: str, value: Any) -> float:
    if not 0 <= _number(name, value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, but it is {value!r}")
    return float(value)


def _cap(name: str, value: Any) -> float:
    if not _number(name, value) > 0:
        raise ValueError(f"{name} must be positive, but it is {value!r}")
    return float(value)


def _count(name: str, value: Any, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but it is {value!r}")
    return int(value)


def _method(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f'{name} must be a name such as "auto" or "sweep", not {value!r}')
    return value


def _samples(name: str, value: Any) -> int | str:
    if not isinstance(value, str):
        return _count(name, value, least=1)
    if value not in ("bound", "observed"):
        raise ValueError(f'{name} must be a number, "bound" or "observed", not {value!r}')
    return value


def _spectrum(name: str, value: Any) -> tuple[float, float]:
    try:
        low, high = (_number(name, end) for end in value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be two real numbers (low, high), not {value!r}") from None
    if not -math.inf < low <= high < math.inf:
        raise ValueError(f"{name} must be finite with low <= high, but it is {value!r}")
    return low, high


def _rng(name: str, value: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be a seed or a Generator, not {value!r}") from error


def _progress(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True, False or None, not {value!r}")
    return bool(value)


def _executor(name: str, value: Any) -> Any:
    if not isinstance(value, Executor) and not hasattr(value, "scatter"):
        raise TypeError(
            f"{name} must be a concurrent.futures.Executor or a Dask Client, not {value!r}"
        )
    return value


_CHECKS: dict[str, Any] = {
    "rtol": _tolerance,
    "atol": _tolerance,
    "method": _method,
    "degree": _count,
    "samples": _samples,
    "spectrum": _spectrum,
    "rng": _rng,
    "progress": _progress,
    "executor": _executor,
    "max_work": _cap,
    "max_memory": _cap,
}
