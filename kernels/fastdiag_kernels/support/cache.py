"""Numba's disk cache, hardened so that no fault in it costs more than a new compilation."""

import contextlib
import pickle
import zlib
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class _Files(IndexDataCacheFile):
    """The files of one kernel's cache. A damaged index counts as empty.

    Machine code carries a checksum, since LLVM would load a damaged copy and crash.
    """

    def _load_index(self) -> dict:
        try:
            return dict(super()._load_index())
        except Exception:
            return {}

    def save(self, key: Any, data: Any) -> None:
        content = self._dump(data)
        super().save(key, (repr(key), zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        """The data saved under `key`, or None if they are missing, damaged or another key's.

        Two processes that save at once may leave one's code under the other's key.
        """
        owner, checksum, content = super().load(key) or (None, None, b"")
        intact = (owner, checksum) == (repr(key), zlib.crc32(content))
        return pickle.loads(content) if intact else None


class Cache(FunctionCache):
    """A kernel's cache, in which a failed load is a miss and a failed write is ignored."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)
