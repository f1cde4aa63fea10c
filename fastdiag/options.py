"""The keyword options that every public function takes, checked once."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from fastdiag import checks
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


def _method(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f'{name} must be a name such as "auto" or "sweep", not {value!r}')
    return value


def _samples(name: str, value: Any) -> int | str:
    if not isinstance(value, str):
        return checks.count(name, value, least=1)
    if value not in ("bound", "observed"):
        raise ValueError(f'{name} must be a number, "bound" or "observed", not {value!r}')
    return value


def _spectrum(name: str, value: Any) -> tuple[float, float]:
    try:
        low, high = (checks.real(name, end) for end in value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be two real numbers (low, high), not {value!r}") from None
    if not -math.inf < low <= high < math.inf:
        raise ValueError(f"{name} must be finite with low <= high, but it is {value!r}")
    return low, high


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
    "rtol": checks.not_negative,
    "atol": checks.not_negative,
    "method": _method,
    "degree": checks.count,
    "samples": _samples,
    "spectrum": _spectrum,
    "rng": checks.generator,
    "progress": _progress,
    "executor": _executor,
    "max_work": checks.positive,
    "max_memory": checks.positive,
}
