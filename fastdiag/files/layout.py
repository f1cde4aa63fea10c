"""What the first lines of a table of text show: its separator, its header, and its direction."""

import collections
import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from fastdiag.files.market_header import SPARE_TEXT
from fastdiag.files.text import decoded

_SAMPLE = 200  # rows
_LINE = re.compile(rb"^(?![\s,;|\x1a\"]*$).*", re.MULTILINE)
_NUMBER = re.compile(
    r"\(?[-+−]?(\d+(\.\d*|,\d+)?|\.\d+|nan|inf)([ed][-+]?\d+)?([-+][\d.]+(e[-+]?\d+)?)?[ij]?\)?",
    re.I,
)
_WORD = re.compile(r'"((?:[^"]|"")*)"|([^ \t]+)')
_DIRECTION = re.compile(
    r"\b(?:(un|non-?|not )directed|(?:directed\W{1,3}(?:false|no|0))|directed)\b", re.I
)
_KONECT = re.compile(r"%\s*(sym|asym|bip)\b")
_ATTRIBUTES = re.compile(rb"\{(?:.*?['\"]weight['\"]: (?:np\.\w+\()?([^,})]+))?.*\}")
_SOURCE = r"source|src|from|start|origin|head|sender|parent|row|u|i"
_TARGET = r"target|tgt|dst|dest|destination|to|end|tail|receiver|recipient|child|col|column|v|j"


class Layout(NamedTuple):
    """The table has `columns` after its `margin` of empty ones. `sample` are its first rows.

    Attributes
    ----------
    header
        In the columns of the rows, or empty.
    hint
        The words of a comment just above the rows, if it has one for each column.
    line
        The number of the first row's line.
    directed, konect
        What the comments say, and whether they are those of the KONECT collection.
    """

    separator: str
    margin: int
    columns: int
    header: list[str]
    hint: list[str]
    sample: list[list[str]]
    line: int
    directed: bool | None
    konect: bool


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word))


def named_ends(header: list[str], sample: list[list[str]]) -> tuple[int, int] | None:
    """The columns that a header calls source and target, or the like of node1 and node2."""
    words = [re.sub(r"[\W_]", "", word.lower()) for word in header]
    kinds = (f"({one})(node|vertex)?(id|name)?" for one in (_SOURCE, _TARGET))
    first, second = (
        [at for at, word in enumerate(words) if re.fullmatch(kind, word)] for kind in kinds
    )
    names = {word.lower() for row in sample for word in row[: max(first + second + [1]) + 1]}
    if first and second:
        one, other = header[first[0]].lower(), header[second[0]].lower()
        letters = len(one) == 1 and any(len(name) == 1 and name.isalpha() for name in names)
        return None if letters or {one, other} & names else (first[0], second[0])
    pair = re.fullmatch(r"([a-z]{2,})(?:1 \1[2]|a \1b)", " ".join(words[:2]))
    return (0, 1) if pair and not any(name.startswith(pair[1]) for name in names) else None


def read_layout(blocks: Iterator[bytes]) -> tuple[Layout, Iterator[bytes]]:
    """The layout, and the blocks from the first row on."""
    text = b""
    for block in blocks:
        text += block
        found = list(itertools.islice(filter(_is_row, _LINE.finditer(text)), _SAMPLE))
        if len(found) == _SAMPLE or len(found) > 4 and len(text) > 2**20:
            break
        if len(text) > SPARE_TEXT / 4:
            raise ValueError(f"the comments are longer than the limit of {SPARE_TEXT // 4} bytes")
    if not text.strip():
        raise ValueError("the file is empty")
    if not found:
        raise ValueError("line 1: the file holds only comments, and no rows")
    attributes = found[-1][0].rstrip().endswith(b"}")
    lines = [decoded(_plain(one[0]) if attributes else one[0]) for one in found]
    separator = _separator(lines[len(lines) // 2 :])
    rows = [_fields(line, separator) for line in lines]
    columns = collections.Counter(map(len, rows[len(rows) // 2 :][::-1])).most_common(1)[0][0]
    first = _first_row(rows, columns)
    layout = _layout(separator, columns, rows[:first], rows[first:], text[: found[first].start()])
    body = itertools.chain([text[found[first].start() :]], blocks)
    return layout, map(_plain, body) if attributes else body


def _is_row(line: re.Match) -> bool:
    return line[0].lstrip()[:1] not in b"#%"


def _plain(text: bytes) -> bytes:
    """With the weight in place of the dict of attributes that networkx writes."""
    return _ATTRIBUTES.sub(lambda found: found[1] or b"1", text)


def _fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        words = [one[2] or one[1] for one in _WORD.finditer(re.sub(r"\s#\s.*", "", line))]
    else:
        try:
            words = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            words = [line]
    words = [word.strip(" \t\x1a") for word in words]
    return words[: max((at + 1 for at, word in enumerate(words) if word), default=0)]


def _separator(lines: list[str]) -> str:
    """Blanks win over commas that can be decimal ones, and over tabs among plain numbers."""

    def splits(line: str, separator: str) -> bool:
        if separator:
            return len(_fields(line, separator)) > 1
        words = _fields(line, " ")
        numbers = len(words) > 1 and all(map(is_number, words))
        decimal = len(words) > 2 and "," in line and not re.search(r"[\t;|]", line)
        return (
            numbers
            or decimal
            and all(is_number(word) for word in words[2:])
            and "," not in words[0] + words[1]
        )

    for separator in "", "\t", ";", ",", "|":
        if 2 * sum(splits(line, separator) for line in lines) + splits(lines[-1], separator) > len(
            lines
        ):
            return separator or " "
    return " "


def _first_row(rows: list[list[str]], columns: int) -> int:
    """Titles and a header start with a word, and unlike the rows below they lack some number."""
    last = rows[len(rows) // 2 :]
    body = [row for row in last if len(row) == columns]
    numeric = [
        at for at in range(columns) if 2 * sum(is_number(row[at]) for row in body) > len(body)
    ]
    margin = _margin(body)
    for at, row in enumerate(rows[:-1]):
        later = rows[at + 1 :]
        if named_ends(row, later) and (len(row) >= columns or not named_ends(later[0], later[1:])):
            return at + 1
        if not row[margin:] or not row[margin]:
            continue
        is_data = is_number(row[margin])
        names = {word for one in later for word in one[margin : margin + 2]}
        labelled = len(numeric) == columns - margin - 1 > 1 and margin not in numeric
        is_edge = not labelled and bool(names & set(row[margin : margin + 2]))
        if len(row) == columns:
            worded = numeric and not any(is_number(row[column]) for column in numeric)
            titled = numeric and not is_data and not any(map(is_number, later[0]))
            is_data = is_edge or not (worded or titled)
        elif abs(len(row) - columns) == 1 and margin not in numeric:
            is_data |= is_edge and row[margin] in names
        if is_data:
            return at
    return len(rows) - 1


def _margin(rows: list[list[str]]) -> int:
    return min(next((at for at, word in enumerate(row) if word), 0) for row in rows)


def _layout(
    separator: str, columns: int, above: list[list[str]], rows: list[list[str]], text: bytes
) -> Layout:
    margin, lines = _margin(rows), decoded(text).splitlines()
    header = above[-1] if above and len(above[-1]) >= columns - 1 else []
    if len(header) > columns and not (separator != " " and named_ends(header, rows)):
        header = []
    hint = lines[-1].lstrip("#% \t") if lines and not header else ""
    hint_words = _fields(hint, separator)
    konect = next(filter(None, map(_KONECT.match, lines[:1])), None)
    if konect and konect[1] == "bip":
        raise ValueError(
            "line 1: this is a bipartite network of KONECT, whose two columns number different "
            "nodes, so its matrix is not square"
        )
    said = ({one[0].lower() == "directed" for one in _DIRECTION.finditer(line)} for line in lines)
    directed = (
        konect[1] == "asym" if konect else next((one.pop() for one in said if len(one) == 1), None)
    )
    sample, hint_words = [row[margin:] for row in rows], hint_words * (len(hint_words) == columns)
    size = max(columns, len(header)) - margin
    line = text.count(b"\n") + 1
    return Layout(
        separator, margin, size, header[margin:], hint_words, sample, line, directed, bool(konect)
    )
