"""Infer the layout of a text table from its first lines: separator, header and direction.

These are heuristics on a sample of rows. Titles and headers stand at the top, so the lower half of
the sample decides what a row of data looks like. `rows` then checks each line against the layout.
The table is a dense matrix or an edge list. The *endpoints* of an edge are its source and target.
"""

import collections
import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from fastdiag.files.market_header import COMMENT_LIMIT
from fastdiag.files.text import decoded

_SAMPLE_ROWS = 200  # from which the layout is inferred
_LINE = re.compile(rb"^(?![\s,;|\x1a\"]*$).*", re.MULTILINE)  # a line that is not just separators
# A real or complex number in any usual spelling, with a decimal point or a decimal comma.
_NUMBER = re.compile(
    r"\(?[-+−]?(\d+(\.\d*|,\d+)?|\.\d+|nan|inf)([ed][-+]?\d+)?([-+][\d.]+(e[-+]?\d+)?)?[ij]?\)?",
    re.I,
)
_WORD = re.compile(r'"((?:[^"]|"")*)"|([^ \t]+)')  # a quoted field, or a bare one
_DIRECTION = re.compile(
    r"\b(?:(un|non-?|not )directed|(?:directed\W{1,3}(?:false|no|0))|directed)\b", re.I
)
# The first line of a file of the network collection KONECT: undirected, directed or bipartite.
_KONECT = re.compile(r"%\s*(sym|asym|bip)\b")
# The dict of edge attributes that networkx writes. The group is the weight.
_ATTRIBUTES = re.compile(rb"\{(?:.*?['\"]weight['\"]: (?:np\.\w+\()?([^,})]+))?.*\}")
_SOURCE = r"source|src|from|start|origin|head|sender|parent|row|u|i"  # titles of that column
_TARGET = r"target|tgt|dst|dest|destination|to|end|tail|receiver|recipient|child|col|column|v|j"


class Layout(NamedTuple):
    """The layout of a text table.

    Attributes
    ----------
    separator
        The character between fields. A space stands for any run of spaces and tabs.
    margin, columns
        The number of empty columns on the left, and the number of columns after them.
    header
        The titles of the columns after the margin, or an empty list.
    hint
        The words of a comment just above the rows, if there is no header and the comment has one
        word for each column.
    sample
        The fields of the first rows, without the margin.
    line
        The line number of the first row.
    directed
        Whether the comments call the graph directed, or None if they do not say.
    konect
        Whether the file comes from the KONECT collection of networks.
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


def endpoint_columns(header: list[str], sample: list[list[str]]) -> tuple[int, int] | None:
    """The columns that a header calls source and target, or the like of node1 and node2.

    Returns None if it has no such titles, or if they look like the node names in `sample`.
    """
    words = [re.sub(r"[\W_]", "", word.lower()) for word in header]
    kinds = (f"({titles})(node|vertex)?(id|name)?" for titles in (_SOURCE, _TARGET))
    sources, targets = (
        [at for at, word in enumerate(words) if re.fullmatch(kind, word)] for kind in kinds
    )
    names = {word.lower() for row in sample for word in row[: max(sources + targets + [1]) + 1]}
    if sources and targets:
        source, target = header[sources[0]].lower(), header[targets[0]].lower()
        # A row such as "u v" is an edge, not a header, if other nodes are named by single letters
        # too.
        letters = len(source) == 1 and any(len(name) == 1 and name.isalpha() for name in names)
        return None if letters or {source, target} & names else (sources[0], targets[0])
    pair = re.fullmatch(r"([a-z]{2,})(?:1 \1[2]|a \1b)", " ".join(words[:2]))
    return (0, 1) if pair and not any(name.startswith(pair[1]) for name in names) else None


def read_layout(blocks: Iterator[bytes]) -> tuple[Layout, Iterator[bytes]]:
    """Infer the layout, and return it with the blocks of text from the first row of data on."""
    text = b""
    for block in blocks:
        text += block
        matches = list(itertools.islice(filter(_is_row, _LINE.finditer(text)), _SAMPLE_ROWS))
        if len(matches) == _SAMPLE_ROWS or len(matches) > 4 and len(text) > 2**20:
            break
        if len(text) > COMMENT_LIMIT / 4:
            raise ValueError(
                f"the comments are longer than the limit of {COMMENT_LIMIT // 4} bytes"
            )
    if not text.strip():
        raise ValueError("the file is empty")
    if not matches:
        raise ValueError("line 1: the file holds only comments, and no rows")
    attributes = matches[-1][0].rstrip().endswith(b"}")
    lines = [
        decoded(_without_attributes(match[0]) if attributes else match[0]) for match in matches
    ]
    separator = _separator(lines[len(lines) // 2 :])
    rows = [_fields(line, separator) for line in lines]
    columns = collections.Counter(map(len, rows[len(rows) // 2 :][::-1])).most_common(1)[0][0]
    first = _first_row(rows, columns)
    layout = _layout(separator, columns, rows[:first], rows[first:], text[: matches[first].start()])
    body = itertools.chain([text[matches[first].start() :]], blocks)
    return layout, map(_without_attributes, body) if attributes else body


def _is_row(line: re.Match) -> bool:
    """Whether a line is not a comment."""
    return line[0].lstrip()[:1] not in b"#%"


def _without_attributes(text: bytes) -> bytes:
    """The text with each networkx dict of attributes replaced by its weight, or by 1."""
    return _ATTRIBUTES.sub(lambda match: match[1] or b"1", text)


def _fields(line: str, separator: str) -> list[str]:
    """The fields of a line, unquoted and stripped, without the empty ones at its end."""
    if separator == " ":
        words = [match[2] or match[1] for match in _WORD.finditer(re.sub(r"\s#\s.*", "", line))]
    else:
        try:
            words = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            words = [line]
    words = [word.strip(" \t\x1a") for word in words]
    return words[: max((at + 1 for at, word in enumerate(words) if word), default=0)]


def _separator(lines: list[str]) -> str:
    """The first separator that splits most lines. The last line breaks a tie.

    Blanks come first where they separate numbers: they win over commas that can be decimal
    commas, and over tabs. Otherwise they are the last resort, since names may contain them.
    """
    for separator in " ", "\t", ";", ",", "|":
        votes = [_splits(line, separator) for line in lines]
        if 2 * sum(votes) + votes[-1] > len(lines):
            return separator
    return " "


def _splits(line: str, separator: str) -> bool:
    """Whether a line has several fields. Between blanks, they must also be mostly numbers."""
    words = _fields(line, separator)
    if separator != " ":
        return len(words) > 1
    if len(words) > 1 and all(map(is_number, words)):
        return True
    # Two names, and then numbers with decimal commas.
    has_commas = len(words) > 2 and "," in line and not re.search(r"[\t;|]", line)
    return has_commas and all(map(is_number, words[2:])) and "," not in words[0] + words[1]


def _first_row(rows: list[list[str]], columns: int) -> int:
    """The index of the first row of data, below any titles and header.

    A header is known by the titles of an edge's endpoints, or by words in the columns where the
    rows below have numbers. A row that shares a node name with later rows is data.
    """
    lower_half = rows[len(rows) // 2 :]
    body = [row for row in lower_half if len(row) == columns]
    numeric = [
        at for at in range(columns) if 2 * sum(is_number(row[at]) for row in body) > len(body)
    ]
    margin = _margin(body)
    for at, row in enumerate(rows[:-1]):
        later = rows[at + 1 :]
        is_full = len(row) >= columns
        if endpoint_columns(row, later) and (is_full or not endpoint_columns(later[0], later[1:])):
            return at + 1
        if not row[margin:] or not row[margin]:
            continue
        # `labelled`: names in the first column only, as in a dense table, whose header repeats
        # them. `is_edge`: one of the first two fields recurs below, as a node name does.
        is_data = is_number(row[margin])
        names = {word for below in later for word in below[margin : margin + 2]}
        labelled = len(numeric) == columns - margin - 1 > 1 and margin not in numeric
        is_edge = not labelled and bool(names & set(row[margin : margin + 2]))
        if len(row) == columns:
            # `worded`: the row has no number where the data have them, as in "a,b,weight".
            # `titled`: it starts with a word and the next row is all words, so it is a title above
            # a header.
            worded = numeric and not any(is_number(row[column]) for column in numeric)
            titled = numeric and not is_data and not any(map(is_number, later[0]))
            is_data = is_edge or not (worded or titled)
        elif abs(len(row) - columns) == 1 and margin not in numeric:
            # An edge between named nodes may have one field more or fewer than the others.
            is_data |= is_edge and row[margin] in names
        if is_data:
            return at
    return len(rows) - 1


def _margin(rows: list[list[str]]) -> int:
    """The number of leading columns that are empty in all rows."""
    return min(next((at for at, word in enumerate(row) if word), 0) for row in rows)


def _layout(
    separator: str, columns: int, above: list[list[str]], rows: list[list[str]], text: bytes
) -> Layout:
    """Assemble the `Layout` from the rows of data, the rows `above` them, and all `text` above."""
    margin, lines = _margin(rows), decoded(text).splitlines()
    header = above[-1] if above and len(above[-1]) >= columns - 1 else []
    if len(header) > columns and not (separator != " " and endpoint_columns(header, rows)):
        header = []
    hint = lines[-1].lstrip("#% \t") if lines and not header else ""
    hint_words = _fields(hint, separator)
    konect = next(filter(None, map(_KONECT.match, lines[:1])), None)
    if konect and konect[1] == "bip":
        raise ValueError(
            "line 1: this is a bipartite network of KONECT, whose two columns number different "
            "nodes, so its matrix is not square"
        )
    directed = konect[1] == "asym" if konect else _stated_direction(lines)
    sample = [row[margin:] for row in rows]
    hint_words = hint_words if len(hint_words) == columns else []
    size = max(columns, len(header)) - margin
    line = text.count(b"\n") + 1
    return Layout(
        separator, margin, size, header[margin:], hint_words, sample, line, directed, bool(konect)
    )


def _stated_direction(lines: list[str]) -> bool | None:
    """Whether the graph is directed, according to the first line that says so unambiguously."""
    for line in lines:
        claims = {match[0].lower() == "directed" for match in _DIRECTION.finditer(line)}
        if len(claims) == 1:
            return claims.pop()
    return None
