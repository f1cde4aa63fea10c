"""Harwell-Boeing and Rutherford-Boeing files. `scipy.io.hb_read` takes no symmetric ones."""

import itertools
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from fastdiag.files import checks
from fastdiag.files.market import assembled
from fastdiag.files.market_body import Piece, plain_numbers
from fastdiag.files.market_header import Header
from fastdiag.files.text import quoted

START = re.compile(rb"(?:.*\n){1,9}?[ \d]+\n(?= *[rcpiq][suhzr][ae] +\d+ +\d+ +\d+.*\n *\()", re.I)
_FORMAT = re.compile(
    rb"\((?:(\d+)\(?)??(?:(-?\d+)P,?)?(\d+)?\(?[IEDFG][SN]?(\d+)(?:\.(\d+))?(?:E\d)?\)+"
)
_BARE_EXPONENT = re.compile(rb"(?<=[\d.])(?=[-+]\d)")
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}
_LINES_AT_ONCE = 2**14

Lines = Iterator[tuple[int, bytes]]


def read_boeing(top: list[bytes], blocks: Iterator[bytes], max_memory: float) -> sp.csr_array:
    """`top` are the lines that `START` has matched: titles, and the counts of lines."""
    every = enumerate((line for block in blocks for line in block.splitlines()), 1)
    numbered = itertools.islice(every, len(top), None)
    (line, sizes), (_, formats) = next(numbered), next(numbered)
    code, shape, entries = (
        sizes.split()[0].decode().lower(),
        sizes.split()[1:3],
        int(sizes.split()[3]),
    )
    if code[2] == "e":
        raise ValueError(
            f"line {line}: a Harwell-Boeing matrix of elements is not read; assemble it"
        )
    symmetry, width = _SYMMETRIES.get(code[1], "general"), {"c": 2, "p": 0, "q": 0}.get(code[0], 1)
    stored = entries * (1 if symmetry == "general" else 2)
    n = checks.require_size(tuple(map(int, shape)), stored, max_memory)
    found = list(_FORMAT.finditer(formats.upper().replace(b" ", b"")))
    if len(found) < 2 + bool(width):
        raise ValueError(
            f"line {line + 1}: the Fortran formats {quoted(formats)} are not understood"
        )
    lines: Lines = (one for one in numbered if one[1].strip())
    if any(map(int, top[-1].split()[4:])):
        next(lines, None)  # it describes the right-hand sides
    pointers, rows = (_section(lines, *pair) for pair in zip(found, (n + 1, entries), strict=False))
    values = _section(lines, found[2], width * entries) if width else np.ones(entries)
    if (pointers % 1).any() or (rows % 1).any() or pointers[-1] != entries + 1:
        raise ValueError("the matrix is malformed: its pointers do not describe its entries")
    rows, pointers = (np.clip(one, 0, 2**62).astype(np.int64) - 1 for one in (rows, pointers))
    data, rows, pointers = checks.compressed_arrays(
        values.view(complex) if width == 2 else values, rows, pointers, (n, n)
    )
    columns = np.repeat(np.arange(n, dtype=rows.dtype), np.diff(pointers))
    header = Header(
        "coordinate", ("pattern", "real", "complex")[width], symmetry, (n, n), entries, line
    )
    return assembled([Piece((rows, columns, data), np.broadcast_to(line, entries))], header)


def _section(lines: Lines, form: re.Match, count: int) -> np.ndarray:
    each, pieces = max(int(form[1] or 1) * int(form[3] or 1), 1), [np.zeros(0)]
    while count:
        some = list(itertools.islice(lines, wanted := min(-(-count // each), _LINES_AT_ONCE)))
        if len(some) < wanted:
            raise ValueError(
                f"the file is truncated: {count - each * len(some)} numbers or more are missing"
            )
        taken = min(count, each * wanted)
        values = _numbers([line for _, line in some], form, taken)
        if values is None:
            for at, (number, line) in enumerate(some):
                if _numbers([line], form, expected := min(each, taken - at * each)) is None:
                    raise ValueError(
                        f"line {number}: {quoted(line)} is not {expected} finite numbers in the "
                        f"format {form[0].decode()}"
                    )
            raise ValueError(
                f"line {some[0][0]} or one below it breaks the format {form[0].decode()}"
            )
        if taken == count and len(some) > 1 < each and _is_cut(some[-2][1], some[-1][1], each):
            raise ValueError(f"line {some[-1][0]}: the file is truncated within its last number")
        pieces.append(values)
        count -= taken
    return np.concatenate(pieces)


def _is_cut(full: bytes, last: bytes, each: int) -> bool:
    """In columns of one width, a line ends where a column does."""
    width, rest = divmod(len(full.rstrip()), each)
    ends = {one.end() % width for one in re.finditer(rb"\S+", full)} if width else set()
    return not rest and ends == {0} and bool(len(last.rstrip()) % width)


def _numbers(lines: list[bytes], form: re.Match, count: int) -> np.ndarray | None:
    """Some writers ignore their own widths, so these count only where the numbers touch."""
    width, decimals, scale = max(int(form[4]), 1), int(form[5] or 0), int(form[2] or 0)
    words = b" ".join(lines).split()
    if len(words) != count:
        stripped = (line.rstrip() for line in lines)
        words = [
            one[at : at + width].replace(b" ", b"")
            for one in stripped
            for at in range(0, len(one), width)
        ]
    text = b"\n".join([*words, b""])
    values = plain_numbers(text, count)
    if values is None:
        values = plain_numbers(text := _BARE_EXPONENT.sub(b"e", text), count)
    if values is not None and (decimals or scale) and b"I" not in form[0]:
        # Fortran's rules for a number without a point, and for one without an exponent.
        text = text.lower().replace(b"d", b"e")
        if text.count(b".") < count or scale and text.count(b"e") < count:
            values /= [
                10.0 ** (decimals * (b"." not in one) + scale * (b"e" not in one))
                for one in text.split()
            ]
    return values
