"""The rows of a table as places in blocks of text, and the numbers in some of their fields."""

import bisect
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from fastdiag.files import market_syntax as syntax
from fastdiag.files.layout import Layout
from fastdiag.files.market_body import plain_numbers
from fastdiag.files.market_header import SPARE_TEXT
from fastdiag.files.text import quoted
from fastdiag.runtime import execution
from fastdiag_kernels.parsing import tables as kernel

_TEXT_PER_FIELD = 512  # bytes; bounds the time that a small archive costs
_T = TypeVar("_T")
_PIECE = 2**19  # bytes whose fields stay in cache


class Rows(NamedTuple):
    """`fields` has shape (rows, columns, 2). `comments` counts those among the rows."""

    text: np.ndarray
    fields: np.ndarray
    lines: np.ndarray
    comments: int

    def column(self, columns: Sequence[int]) -> np.ndarray:
        """These fields, row by row. None of them may be empty."""
        chosen = np.empty((len(self.lines) * len(columns), 2), np.int32)
        if (empty := kernel.select(self.fields, np.array(columns), chosen)) >= 0:
            row, at = divmod(empty, len(columns))
            raise ValueError(f"line {self.lines[row]}: field {columns[at] + 1} is empty")
        return chosen

    def word(self, field: np.ndarray) -> bytes:
        return self.text[field[0] : field[1]].tobytes()


def read_rows(
    blocks: Iterable[bytes], layout: Layout, least: int, take: Callable[[Rows], _T]
) -> Iterator[_T]:
    """What threads `take` of each piece. A row has `least` fields, and at most the layout's."""
    line, allowance = layout.line, SPARE_TEXT

    def work(text: np.ndarray, first: int, count: int) -> tuple[int, _T]:
        rows = _split(text, first, count, layout, least)
        return _TEXT_PER_FIELD * layout.columns * len(rows.lines) - len(text), take(rows)

    for block in filter(None, blocks):
        block, start, tasks = block if block.endswith(b"\n") else block + b"\n", 0, []
        while start < len(block):
            stop = block.find(b"\n", start + _PIECE) + 1 or len(block)
            text = np.frombuffer(block, np.uint8, stop - start, start)
            tasks.append((text, line, int(np.count_nonzero(text == 10))))
            start, line = stop, line + tasks[-1][2]
        for spare, taken in execution.on_threads(work, tasks):
            if (allowance := allowance + spare) < 0:
                raise ValueError(f"line {line}: the text is far longer than its rows can need")
            yield taken


def _split(text: np.ndarray, first: int, count: int, layout: Layout, least: int) -> Rows:
    room, margin = min(count, len(text) // least) + 1, layout.margin
    fields, lines = np.zeros((room, margin + layout.columns, 2), np.int32), np.empty(room, np.int64)
    count, passed, comments, found = kernel.split(
        text, ord(layout.separator), margin + least, fields, lines
    )
    if found:
        line = text.tobytes().split(b"\n")[passed]
        raise ValueError(f"line {first + passed}: {_fault(line, found, layout)}")
    fields, lines = fields[:count], lines[:count] + first
    for row, _ in np.argwhere(fields[:, :margin, 0] != fields[:, :margin, 1])[:1]:
        raise ValueError(f"line {lines[row]}: it has a field to the left of the table")
    return Rows(text, np.ascontiguousarray(fields[:, margin:]), lines, comments)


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

    def of(self, rows: Rows, columns: Sequence[int]) -> np.ndarray:
        fields = rows.column(columns)
        out = np.empty(len(rows.text) + 1, np.uint8)
        used, ways = kernel.gather(rows.text, fields, out)
        for way in kernel.POINT, kernel.COMMA, kernel.GROUPED, kernel.PLAIN:
            if ways & way and self._first.get(way, np.inf) > rows.lines[0]:
                self._first[way] = _first_line(rows, fields, way)
        if kernel.short_numbers(out, short := np.empty(len(fields))):
            return short
        values = plain_numbers(text := out[:used].tobytes(), len(fields))
        return self._one_by_one(rows, fields, text.split(b"\n")) if values is None else values

    def _one_by_one(self, rows: Rows, fields: np.ndarray, words: list[bytes]) -> np.ndarray:
        """Complex numbers, or the line of a fault."""
        values = np.empty(len(fields), complex)
        for at, field in enumerate(fields):
            word = words[at].replace("−".encode(), b"-")
            bracketed = b"(" in word and not word.endswith((b"j)", b"i)"))  # an accountant's minus
            try:
                values[at] = complex(syntax.respelled(word).decode().replace("i", "j"))
            except ValueError:
                values[at] = np.nan
            if not np.isfinite(values[at]) or b"_" in word or bracketed:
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
