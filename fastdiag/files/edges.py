"""Read an edge list as the adjacency matrix of its graph.

A line holds a source, a target and perhaps a weight, which becomes A[source, target]. Row i belongs
to the i-th node name in sorted order. The weights of repeated edges add up, and an unweighted edge
counts 1 however often it is listed.
"""

import re
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from fastdiag.files.checks import Labelled, ReadOptions, finite_csr, require_size
from fastdiag.files.layout import Layout, endpoint_columns, is_number
from fastdiag.files.names import Keyed, Names
from fastdiag.files.rows import Numbers, Rows, read_rows
from fastdiag.runtime import execution

DIRECTIONS = "directed=True (--directed) or directed=False (--undirected)"  # for messages
_WEIGHT = re.compile(r"(edge.?)?weights?|w|wt|value|val", re.I)  # column titles of a weight
# Titles of columns that may be numeric, but are no weights.
_NO_WEIGHT = re.compile(r".*(time|date|year|unixts).*|ts|t|(edge.?)?id|label|type|key", re.I)


def _columns(layout: Layout) -> tuple[list[int], int | None]:
    """The columns of an edge's source and target, and the column of its weight if there is one.

    `layout.hint`, the words of a comment above the rows, may stand in for a header. Without either,
    the order is source, target, weight. With one, the weight is the column of that title, or else
    the one other numeric column whose title is not that of a time or an id.
    """
    header = layout.header or (layout.hint if endpoint_columns(layout.hint, layout.sample) else [])
    header = header if len(header) == layout.columns else []
    indexed = int(header[:1] == [""] and layout.columns > 2)  # as pandas writes its index
    ends = list(endpoint_columns(header, layout.sample) or (indexed, indexed + 1))
    rest = [at for at in range(indexed, layout.columns) if at not in ends]
    if header:
        if any(len(header[at]) > 1 and _WEIGHT.fullmatch(header[at]) for at in ends):
            raise ValueError("an edge needs two names, but the header calls one of them a weight")
        cells = [dict(enumerate(row)) for row in layout.sample]
        numeric = [at for at in rest if any(is_number(row.get(at, "")) for row in cells)]
        named = [at for at in rest if _WEIGHT.fullmatch(header[at])]
        rest = named or [at for at in numeric if not _NO_WEIGHT.fullmatch(header[at])]
    # A file of the network collection KONECT may have a time after the weight.
    if len(rest) > 1 and not layout.konect:
        raise ValueError(
            f"line {layout.line}: an edge list has two names and perhaps a weight, but this "
            f"has {layout.columns} columns; name them in a header, as in source,target,weight,time"
        )
    return ends, rest[0] if rest else None


def read_edges(blocks: Iterable[bytes], layout: Layout, options: ReadOptions) -> Labelled:
    """Read the edges in `blocks`, and mirror them unless the graph is directed."""
    if layout.columns < 2:
        raise ValueError(f"line {layout.line}: an edge needs two names, but this line has one")
    pairs, values, labels = _parse_edges(blocks, layout, options)
    n = require_size((len(labels),) * 2, 0, options.max_memory)
    matrix = sp.coo_array((values, tuple(pairs)), shape=(n, n)).tocsr()
    del values, pairs
    directed = layout.directed if options.directed is None else options.directed
    if not directed:
        # An estimate of the peak bytes, for the transpose and the sum.
        options.require("the undirected graph", 60.0 * matrix.nnz)
        matrix = _symmetrised(matrix, labels, directed is None)
    if matrix.dtype == bool:
        matrix.data = np.ones(matrix.nnz)
    return Labelled(finite_csr(matrix), labels)


def _parse_edges(
    blocks: Iterable[bytes], layout: Layout, options: ReadOptions
) -> tuple[np.ndarray, ...]:
    """The edges as row and column indices of shape (2, m), their weights, and the sorted names.

    The weights are booleans, all True, if the file has none.
    """
    ends, weight = _columns(layout)
    # Integer names below the limit index an array directly, at 5 bytes each, so the limit keeps
    # that array about as small as the file.
    names, numbers = Names(max(options.size // 6, 2**16)), Numbers(layout)
    min_fields = max(*ends, weight or 0) + 1 if layout.header or layout.konect else layout.columns

    def parse(rows: Rows) -> tuple[Keyed, np.ndarray, int]:
        values = np.ones(len(rows.lines), bool) if weight is None else numbers.parse(rows, [weight])
        return names.keyed(rows.text, rows.select(ends)), values, rows.comments

    codes, weights, count, comments = [], [], 0, 0
    for keyed, values, new_comments in read_rows(blocks, layout, min_fields, parse):
        count, comments = count + len(values), comments + new_comments
        # The 36 is an estimate of the peak bytes for an edge, as parsed and then in CSR.
        options.require(f"a list of {count} edges or more", 36.0 * count + names.memory)
        codes.append(names.codes(keyed))
        weights.append(values)
    numbers.require_one_notation()
    labels, row_of_code = names.ordered(codes)
    if comments and labels.dtype == object and any(name[0] in "#%" for name in labels):
        raise ValueError(
            "names start with # or %, as do lines that may be comments; quote such names"
        )
    pairs, stops = np.empty((2, count), np.int32), np.cumsum([len(part) for part in weights])

    def place(chunk: np.ndarray, stop: int) -> None:
        pairs[:, stop - len(chunk) // 2 : stop] = row_of_code.take(chunk).reshape(-1, 2).T

    list(execution.on_threads(place, list(zip(codes, stops, strict=True))))
    codes.clear()
    return pairs, np.concatenate(weights), labels


def _symmetrised(listed: sp.csr_array, labels: np.ndarray, must_be_symmetric: bool) -> sp.csr_array:
    """The adjacency matrix of the undirected graph. An edge listed in both directions counts once.

    With `must_be_symmetric`, nothing says that the graph is undirected, so a list that is not
    symmetric already is refused.
    """
    listed.eliminate_zeros()
    mirror = listed.T.tocsr()
    arrays = ("indptr", "indices", "data")
    if all(np.array_equal(getattr(listed, name), getattr(mirror, name)) for name in arrays):
        return listed
    if must_be_symmetric:
        u, v = (labels[side[0]] for side in (listed != mirror).nonzero())
        raise ValueError(
            "this edge list does not say whether it is directed, and it is not symmetric, as "
            f"between {u} and {v}. If a line stands for one direction, pass directed=True "
            "(--directed), and if for both, directed=False (--undirected)"
        )
    if listed.dtype != bool and (twice := _masked(listed, mirror)).nnz:
        for i, j in np.transpose((twice != twice.T).nonzero())[:1]:
            raise ValueError(
                f"the edge from {labels[i]} to {labels[j]} has the weight {listed[i, j]}, and the "
                f"one back has {listed[j, i]}. List each once, or pass directed=True (--directed)"
            )
        mirror = mirror - twice
    return listed + mirror


def _masked(matrix: sp.csr_array, mask: sp.csr_array) -> sp.csr_array:
    """The entries of `matrix` at the positions that `mask` stores."""
    pattern = sp.csr_array((np.ones(mask.nnz, bool), mask.indices, mask.indptr), mask.shape)
    return matrix.multiply(pattern)
