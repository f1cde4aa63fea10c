"""The rows of a table as places in blocks of text, and the numbers in some of their fields."""

import bisect
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastdiag.files import market_syntax as syntax
from fastdiag.files.layout import Layout
from fastdiag.files.market_body import plain_numbers
from fastdiag.files.market_header import SPARE_TEXT
from fastdiag.files.text import quoted
from fastdiag_kernels import tables as kernel

_TEXT_PER_FIELD = 512  # bytes; bounds the time that a small archive costs
_PIECE = 2**20  # bytes whose fields stay in cache


class Rows(NamedTuple):
    """`fields` has shape (rows, columns, 2). `comments` counts those among the rows."""

    text: np.ndarray
    fields: np.ndarray
    lines: np.ndarray
    comments: int

    def column(self, columns: slice | list[int]) -> np.ndarray:
        """These fields, row by row. None of them may be empty."""
        chosen = np.ascontiguousarray(self.fields[:, columns])
        for row, at in np.argwhere(chosen[..., 0] == chosen[..., 1])[:1]:
            column = np.arange(self.fields.shape[1])[columns][at]
            raise ValueError(f"line {self.lines[row]}: field {column + 1} is empty")
        return chosen.reshape(-1, 2)

    def word(self, field: np.ndarray) -> bytes:
        return self.text[field[0] : field[1]].tobytes()


def _pieces(blocks: Iterable[bytes]) -> Iterator[bytes]:
    for block in blocks:
        start = 0
        while start < len(block):
            stop = block.find(b"\n", start + _PIECE) + 1 or len(block)
            yield block[start:stop] + b"\n" * (block[stop - 1] != 10)
            start = stop


def read_rows(blocks: Iterable[bytes], layout: Layout, least: int) -> Iterator[Rows]:
    """Each row must have `least` fields, and no more than the layout's."""
    line, allowance, most = layout.line, SPARE_TEXT, layout.margin + layout.columns
    for block in _pieces(blocks):
        text, room = (
            np.frombuffer(block, np.uint8),
            min(block.count(b"\n"), len(block) // least) + 1,
        )
        fields, lines = np.zeros((room, most, 2), np.int32), np.empty(room, np.int64)
        arguments = ord(layout.separator), layout.margin + least, fields, lines
        count, passed, comments, found = kernel.split(text, *arguments)
        lines, line = lines[:count] + line, line + passed
        if found:
            raise ValueError(f"line {line}: {_fault(block.splitlines()[passed], found, layout)}")
        margin = fields[:count, : layout.margin]
        for row, _ in np.argwhere(margin[..., 0] != margin[..., 1])[:1]:
            raise ValueError(f"line {lines[row]}: it has a field to the left of the table")
        if (allowance := allowance + _TEXT_PER_FIELD * count * most - len(block)) < 0:
            raise ValueError(f"line {line}: the text is far longer than its rows can need")
        yield Rows(text, fields[:count, layout.margin :], lines, comments)


def _fault(line: bytes, found: int, layout: Layout) -> str:
    if found == kernel.OPEN_QUOTE:
        return f"{quoted(line)} has a quotation mark that does not close its field"
    found = found - layout.margin
    between = {" ": "blanks", "\t": "tabs"}.get(layout.separator, repr(layout.separator))
    return (
        f"{quoted(line)} has {found} field{'s' * (found != 1)} between "
        f"{between}, but the table has {layout.columns}"
    )


def _first_line(rows: Rows, fields: np.ndarray, way: int) -> int:
    out, ends = np.empty(len(rows.text) + 1, np.uint8), range(1, len(fields) + 1)
    at = bisect.bisect(
        ends, 0, key=lambda end: kernel.gather(rows.text, fields[:end], out)[1] & way
    )
    return rows.lines[at * len(rows.lines) // len(fields)]


class Numbers:
    """Reads the fields of one table, in which a comma must mean the same throughout."""

    def __init__(self, layout: Layout) -> None:
        self._semicolons = layout.separator == ";"
        self._first: dict[int, int] = {}  # the line from which on each way of writing occurs

    def of(self, rows: Rows, columns: slice | list[int]) -> np.ndarray:
        fields = rows.column(columns)
        out = np.empty(len(rows.text) + 1, np.uint8)
        used, ways = kernel.gather(rows.text, fields, out)
        text = out[:used].tobytes()
        for way in {kernel.POINT, kernel.COMMA, kernel.GROUPED, kernel.PLAIN} - self._first.keys():
            if ways & way:
                self._first[way] = _first_line(rows, fields, way)
        values = plain_numbers(text, len(fields))
        return self._one_by_one(rows, fields, text.split(b"\n")) if values is None else values

    def _one_by_one(self, rows: Rows, fields: np.ndarray, words: list[bytes]) -> np.ndarray:
        """Complex numbers, or the line of a fault."""
        values = np.empty(len(fields), complex)
        for at, field in enumerate(fields):
            word = words[at].replace("−".encode(), b"-")
            try:
                values[at] = complex(syntax.respelled(word).decode().replace("i", "j"))
            except ValueError:
                values[at] = np.nan
            if not np.isfinite(values[at]) or b"_" in word:
                line = rows.lines[at * len(rows.lines) // len(fields)]
                raise ValueError(f"line {line}: {quoted(rows.word(field))} is not a finite number")
        return values if values.imag.any() else values.real.copy()

    def require_one_way(self) -> None:
        first = self._first
        commas = [first[way] for way in (kernel.COMMA, kernel.GROUPED) if way in first]
        if commas and kernel.POINT in first:
            raise ValueError(
                f"line {min(commas)} has a comma in a number, and line {first[kernel.POINT]} a "
                "point, so one of them may group thousands; write numbers without such marks"
            )
        if first.keys() == {kernel.GROUPED, kernel.PLAIN} and not self._semicolons:
            raise ValueError(
                f"line {commas[0]}: the comma in its number may be a decimal one, or may group "
                "thousands; write a decimal point, or no mark"
            )
