"""`cached_property` without the lock that it has before Python 3.12.

All instances of a class share that lock. So threads wait for each other's calls, and the child of
a fork waits for ever for a thread that it does not have.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property:
        def __init__(self, make: Any) -> None:
            self._make, self.__doc__ = make, make.__doc__

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self._make.__name__, self._make(instance))
