"""Streams whose start can be looked at, and whose length can be capped."""

import io
import math
from typing import IO, Any

from fastdiag.core.limits import require_memory

START = 2**12  # bytes that `peek` shows
_CHUNK = 2**22


class _Counted(io.RawIOBase):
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
    """More than `cap` bytes raise a `LimitError`."""
    return io.BufferedReader(_Counted(stream, cap), START)


def read_up_to(stream: io.BufferedIOBase, size: float) -> bytearray:
    """Memory grows with what the stream holds, where ``read`` would take `size` at once."""
    content = bytearray()
    while chunk := stream.read(int(min(size - len(content), _CHUNK))):
        content += chunk
    return content
