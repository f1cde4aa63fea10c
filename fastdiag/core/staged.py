"""Planning in stages, so that the planner can stop before a stage that would not pay.

A staged computation is a generator. Before each costly stage it yields a lower bound on the work of
any method that needs its result, and at the end it returns that result.
"""

import math
from collections.abc import Generator
from typing import Any, Generic, TypeAlias, TypeVar

_T = TypeVar("_T")
Staged: TypeAlias = Generator[float, None, _T]


def within(stages: Staged[_T], limit: float) -> _T | None:
    """Run the stages and return their result, or None once a bound exceeds the limit."""
    try:
        while next(stages) <= limit:
            pass
    except StopIteration as end:
        return end.value
    return None


def finish(stages: Staged[_T]) -> _T:
    """Run all stages, and return their result."""
    return within(stages, math.inf)  # type: ignore[return-value]


def scaled(stages: Staged[_T], before: float, times: float = 1.0) -> Staged[_T]:
    """The same stages, with each bound b replaced by ``times * (before + b)``."""
    try:
        while True:
            yield times * (before + next(stages))
    except StopIteration as end:
        return end.value


class Shared(Generic[_T]):
    """A staged computation that several others wait for. Each of its stages runs once.

    Attributes
    ----------
    result
        Its return value, once it has finished.
    refusal
        The `ValueError` that ended it, if any. Each consumer gets a copy.
    """

    def __init__(self, stages: Staged[_T]) -> None:
        self._stages: Staged[_T] | None = stages
        self._bounds: list[float] = []
        self.result: Any = None
        self.refusal: ValueError | None = None

    @property
    def last_bound(self) -> float:
        """The latest lower bound on the work, or 0 before the first."""
        return self._bounds[-1] if self._bounds else 0.0

    def stages(self) -> Staged[_T]:
        """One consumer's view, which starts at the latest bound and advances the stages."""
        seen = 0
        while self._stages is not None:
            if seen < len(self._bounds):
                seen = len(self._bounds)
                yield self._bounds[-1]
                continue
            try:
                self._bounds.append(next(self._stages))
            except StopIteration as end:
                self._stages, self.result = None, end.value
            except ValueError as refusal:
                self._stages, self.refusal = None, type(refusal)(*refusal.args)
        if self.refusal is not None:  # a copy, whose traceback keeps no arrays alive
            raise type(self.refusal)(*self.refusal.args)
        return self.result
