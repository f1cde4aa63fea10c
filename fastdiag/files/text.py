"""Read text in any common encoding and with any line end, as blocks of whole lines."""

import codecs
import io
import re
from collections.abc import Iterator

_BLOCK = 2**23  # bytes; several of the 2 MiB pieces that scipy's reader hands to its threads
_LONGEST_LINE = 2**20  # bytes
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16, whose mark is the start of this one
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Without a byte-order mark: the encoding for each pattern of zeros in the first four bytes.
_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}


def blocks(stream: io.BufferedIOBase, size: int | None = None) -> Iterator[bytes]:
    """Yield blocks of whole lines that end in line feeds. Only the last line may lack its end.

    Numbers are ASCII in every code page, so only UTF-16 and UTF-32 need decoding.
    `size` is the length of the stream, if it is known.
    """
    rest = b""
    for chunk in _narrow_chunks(stream, min(size or _BLOCK, _BLOCK)):
        text, pending = rest + chunk, b""
        if b"\r" in text:
            if text.endswith(b"\r"):  # its line feed may be in the next chunk
                text, pending = text[:-1], b"\r"
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = text.rfind(b"\n") + 1
        rest = text[end:] + pending
        if end:
            yield text[:end]
        if len(rest) > _LONGEST_LINE:
            break
    if rest:
        yield rest.replace(b"\r", b"\n")
    if len(rest) > _LONGEST_LINE:
        raise ValueError(f"a line is longer than the limit of {_LONGEST_LINE} bytes")


def _narrow_chunks(stream: io.BufferedIOBase, length: int) -> Iterator[bytes]:
    """Yield the stream in chunks, without a byte-order mark, and with UTF-16 or 32 as UTF-8."""
    chunk = stream.read(length)
    encoding = _wide_encoding(chunk)
    decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
    first = True
    while chunk:
        narrow = decoder.decode(chunk).encode() if decoder else chunk
        yield re.sub(rb"\A(\xef\xbb\xbf)+", b"", narrow) if first else narrow
        chunk, first = stream.read(length), False
    if decoder:
        yield decoder.decode(b"", final=True).encode()


def _wide_encoding(start: bytes) -> str | None:
    """The kind of UTF-16 or UTF-32, from the byte-order mark or the zero bytes, or else None."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    return _ZEROS.get("".join("x" if byte else "0" for byte in start[:4]))


def decoded(text: bytes) -> str:
    """Decode as UTF-8, or else as Windows-1252. Names that differ stay different."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", "backslashreplace")


def quoted(text: bytes) -> str:
    """A short, printable quotation for a message."""
    return repr(text[:60].decode(errors="replace").strip() + ("..." if len(text) > 60 else ""))
