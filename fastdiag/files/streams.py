"""Binary streams that support `peek`, and whose length can be capped."""

import io
import math
from typing import IO, Any

from fastdiag.core import require_memory

START = 2**12  # bytes that `peek` shows
_CHUNK = 2**22  # bytes read at once


class _Counted(io.RawIOBase):
    """A stream that raises `LimitError` once more than `cap` bytes have been read from it."""

    def __init__(self, stream: IO[bytes], cap: float) -> None:
        self._stream, self._cap, self._count = stream, cap, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self._stream.read(min(len(buffer), _CHUNK))
        buffer[: len(chunk)] = chunk
        self._count += len(chunk)
        require_memory("what it unpacks to", self._count, self._cap)
        return len(chunk)


def buffered(stream: Any, cap: float = math.inf) -> io.BufferedReader:
    """Wrap a readable stream so that it can `peek`. Reading past `cap` raises `LimitError`."""
    return io.BufferedReader(_Counted(stream, cap), START)


def read_up_to(stream: io.BufferedIOBase, size: float) -> bytearray:
    """Read at most `size` bytes. Unlike ``read``, this allocates only what the stream holds."""
    content = bytearray()
    while chunk := stream.read(int(min(size - len(content), _CHUNK))):
        content += chunk
    return content
