"""Decide whether a text table is an edge list or a dense matrix, and read a dense one.

An edge list has a row "source target" or "source target weight" for each edge. A dense table is
square, apart from a header and a first column of row names; with that column it is *labelled*.

The decision rests on the table's `Layout`, which is inferred from its first lines:

    sample     the fields of the first rows of data, which in a small table are all rows
    header     the titles of the columns, or an empty list
    hint       in place of a header, the words of a comment above the rows, as in "# from to"
    directed   whether the comments call the graph directed, or None if they do not say
    konect     whether line 1 is "% sym" or "% asym", as in the network collection KONECT
    line       the line number of the first row of data
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from fastdiag.files import edges
from fastdiag.files.checks import Labelled, ReadOptions, finite_csr, from_dense, require_size
from fastdiag.files.layout import Layout, endpoint_columns, is_number, read_layout
from fastdiag.files.rows import Numbers, Rows, read_rows
from fastdiag.files.text import decoded

_WIDEST_EDGES = 4  # columns of an edge list, unless a header names its endpoints


def read_table(blocks: Iterator[bytes], options: ReadOptions) -> Labelled:
    """Read a table as `options` say, or else as what its first rows show it to be."""
    layout, body = read_layout(blocks)
    if options.dense or options.directed is None and _is_dense(layout):
        return _read_dense(body, layout, options)
    return edges.read_edges(body, layout, options)


def _is_labelled(layout: Layout) -> bool:
    """Whether the first column of a dense table names the rows.

    It does if it starts with a word, if its title is empty as in the header ",a,b", or if its
    numbers repeat the titles of the other columns.
    """
    if not is_number(layout.sample[0][0]) or layout.header[:1] == [""]:
        return True
    firsts = [row[0] for row in layout.sample]
    names = layout.header[1:] if len(layout.header) == layout.columns else layout.header
    return len(names) == layout.columns - 1 > 1 and names[: len(firsts)] == firsts


def _is_dense(layout: Layout) -> bool:
    """Whether a table is a dense matrix. Raises `ValueError` if it could as well list edges.

    The first test that applies decides: what the file states comes before its shape, and its shape
    before its values. In the examples a slash separates rows.
    """
    sample, columns = layout.sample, layout.columns
    ends = endpoint_columns(layout.header or layout.hint, sample)
    # Titles such as "source,target" announce edges, and KONECT holds only edge lists.
    if ends or layout.konect:
        return False
    # Too wide for two names, a weight and a time, or too narrow for two names.
    if columns > _WIDEST_EDGES or columns == 1:
        return True
    labelled = _is_labelled(layout)
    # A matrix must be square, unlike "1 2 / 2 3 / 3 1". Words in the first column with no header,
    # as in "a 1 2 / b 3 4", are taken for the sources of edges.
    if len(sample) != columns - labelled or labelled and not layout.header:
        _require_no_size_line(layout)
        return False
    # The columns bear the names of the rows, as in ",a,b / a,0,1 / b,1,0".
    if labelled and layout.header[1 - columns :] == [row[0] for row in sample]:
        return True
    cells = list(itertools.chain.from_iterable(row[labelled:] for row in sample))
    # A word among the cells, as in "1 a / 2 b", can only name a node. A comment such as "#
    # directed" also means edges, except with four columns, of which an edge list would have to name
    # the weight.
    if not all(map(is_number, cells)) or layout.directed is not None and columns < _WIDEST_EDGES:
        return False
    could_be_edges = all(_is_node_number(word) for row in sample for word in row[:2])
    # A square of numbers remains. It is a matrix if it is labelled, if it has four columns, or if
    # its first two columns cannot number nodes, as in "0.5 1 / 1 -2". But "1 2 / 2 1" may be
    # either.
    if labelled or columns == _WIDEST_EDGES or not could_be_edges:
        return True
    raise ValueError(
        f"these {columns} rows of {columns} numbers may be a dense matrix, or a list of {columns} "
        f"edges. For the matrix pass dense=True (--dense), and for the edges {edges.DIRECTIONS}"
    )


def _is_node_number(word: str) -> bool:
    """Whether a word spells a nonnegative integer, perhaps as 3.0 or 3,0."""
    try:
        return float(word.replace(",", ".")) % 1 == 0 and word[0] != "-"
    except ValueError:
        return False


def _require_no_size_line(layout: Layout) -> None:
    """Refuse a table whose first row looks like the size line "n n entries" of Matrix Market."""
    first, *rest = layout.sample
    if layout.header or layout.directed is not None or len(first) != 3 or first[0] != first[1]:
        return
    indices = [word for row in rest for word in row[:2]]
    if all(word.isdecimal() and len(word) < 19 for word in first + indices):
        # The count must match, or else exceed a sample so long that the file may go on below it.
        counted = int(first[2]) == len(rest) or int(first[2]) > len(rest) > 100
        if counted and all(int(word) <= int(first[0]) for word in indices):
            raise ValueError(
                f"line {layout.line} may be the size line of a file that lacks its %%MatrixMarket "
                f"banner, or an edge. Add the banner, or pass {edges.DIRECTIONS}"
            )


def _read_dense(blocks: Iterable[bytes], layout: Layout, options: ReadOptions) -> Labelled:
    """Read a square table of numbers, with the names in its header or its first column."""
    labelled, numbers = _is_labelled(layout), Numbers(layout)
    n, count, pieces, names = layout.columns - labelled, 0, [], []
    if not n:
        raise ValueError(
            f"line {layout.line}: {layout.sample[0][0][:60]!r} is not a %%MatrixMarket banner, "
            "an edge or a row of numbers, and the file is in no binary format that is read"
        )

    def parse(rows: Rows) -> tuple[np.ndarray, list[bytes]]:
        words = [rows.word(field) for field in rows.fields[:, 0]] if labelled else []
        return numbers.parse(rows, range(labelled, layout.columns)).reshape(-1, n), words

    for values, words in read_rows(blocks, layout, layout.columns, parse):
        if (count := count + len(values)) > n + 1:
            break
        require_size((n, n), n * count, options.max_memory)
        pieces.append(values)
        names += words
    numbers.require_one_notation()
    dense = np.concatenate(pieces) if count <= n + 1 else np.zeros((0, n))
    has_extra_row = len(dense) == n + 1 and not layout.header and not labelled
    if has_extra_row and (dense[0] == np.arange(n)).all():
        dense = dense[1:]  # the header that pandas writes
    if len(dense) != n:
        raise ValueError(
            f"a dense matrix must be square, but this table has {n} columns of numbers, and "
            f"{count if count <= n + 1 else 'more'} rows. Edges need a header that names them"
        )
    return _with_names(dense, [decoded(name).replace('""', '"') for name in names], layout.header)


def _with_names(dense: np.ndarray, rows: list[str], header: list[str]) -> Labelled:
    """The matrix with its labels. Columns that permute the rows' names are put in their order."""
    columns = header[-len(dense) :] if len(header) >= len(dense) else []
    if rows != columns and sorted(rows) == sorted(columns) and len(set(rows)) == len(rows):
        places = {name: at for at, name in enumerate(columns)}
        dense = dense[:, [places[name] for name in rows]]
    names = rows or columns
    integers = all(name.isdecimal() and len(name) < 19 and name == str(int(name)) for name in names)
    labels = np.array(list(map(int, names))) if integers else np.array(names, object)
    return Labelled(finite_csr(from_dense(dense)), labels if names else None)
