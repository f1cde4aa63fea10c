"""An edge list to the adjacency matrix of its graph."""

import re
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from fastdiag.files.checks import Named, Wish, finished, require_size
from fastdiag.files.layout import Layout, is_number, named_ends
from fastdiag.files.names import Names
from fastdiag.files.rows import Numbers, Rows, read_rows
from fastdiag.runtime import execution

DIRECTIONS = "directed=True (--directed) or directed=False (--undirected)"
_WEIGHT = re.compile(r"(edge.?)?weights?|w|wt|value|val", re.I)
_NO_WEIGHT = re.compile(r".*(time|date|year|unixts).*|ts|t|(edge.?)?id|label|type|key", re.I)


def _columns(layout: Layout) -> tuple[list[int], int | None]:
    """Those of the two ends, and that of the weight."""
    header = layout.header or layout.hint * bool(named_ends(layout.hint, layout.sample))
    header = header * (len(header) == layout.columns)
    indexed = int(header[:1] == [""] and layout.columns > 2)  # as pandas writes its index
    ends = list(named_ends(header, layout.sample) or (indexed, indexed + 1))
    rest = [at for at in range(indexed, layout.columns) if at not in ends]
    if header:
        if any(len(header[at]) > 1 and _WEIGHT.fullmatch(header[at]) for at in ends):
            raise ValueError("an edge needs two names, but the header calls one of them a weight")
        cells = [dict(enumerate(row)) for row in layout.sample]
        numeric = [at for at in rest if any(is_number(row.get(at, "")) for row in cells)]
        named = [at for at in rest if _WEIGHT.fullmatch(header[at])]
        rest = named or [at for at in numeric if not _NO_WEIGHT.fullmatch(header[at])]
    if len(rest) > 1 and not layout.konect:  # whose further column is the time
        raise ValueError(
            f"line {layout.line}: an edge list has two names and perhaps a weight, but this "
            f"has {layout.columns} columns; name them in a header, as in source,target,weight,time"
        )
    return ends, rest[0] if rest else None


def read_edges(blocks: Iterable[bytes], layout: Layout, wish: Wish) -> Named:
    if layout.columns < 2:
        raise ValueError(f"line {layout.line}: an edge needs two names, but this line has one")
    pairs, values, labels = _listed(blocks, layout, wish)
    n = require_size((len(labels),) * 2, 0, wish.max_memory)
    matrix = sp.coo_array((values, tuple(pairs)), shape=(n, n)).tocsr()
    del values, pairs
    directed = layout.directed if wish.directed is None else wish.directed
    if not directed:
        wish.reserve("the undirected graph", 60.0 * matrix.nnz)
        matrix = _both_ways(matrix, labels, directed is None)
    if matrix.dtype == bool:
        matrix.data = np.ones(matrix.nnz)
    return Named(finished(matrix), labels)


def _listed(blocks: Iterable[bytes], layout: Layout, wish: Wish) -> tuple[np.ndarray, ...]:
    """The rows and the columns of the edges, their weights or else True, and the sorted names."""
    ends, weight = _columns(layout)
    names, numbers = Names(max(wish.size // 6, 2**16)), Numbers(layout)
    least = max(*ends, weight or 0) + 1 if layout.header or layout.konect else layout.columns

    def take(rows: Rows) -> tuple:
        values = np.ones(len(rows.lines), bool) if weight is None else numbers.of(rows, [weight])
        return names.keyed(rows.text, rows.column(ends)), values, rows.comments

    codes, weights, count, comments = [], [], 0, 0
    for keyed, values, own in read_rows(blocks, layout, least, take):
        count, comments = count + len(values), comments + own
        wish.reserve(f"a list of {count} edges or more", 36.0 * count + names.memory)
        codes.append(names.codes(*keyed))
        weights.append(values)
    numbers.require_one_way()
    labels, places = names.ordered(codes)
    if comments and labels.dtype == object and any(name[0] in "#%" for name in labels):
        raise ValueError(
            "names start with # or %, as do lines that may be comments; quote such names"
        )
    pairs, stops = np.empty((2, count), np.int32), np.cumsum([len(some) for some in weights])

    def place(some: np.ndarray, stop: int) -> None:
        pairs[:, stop - len(some) // 2 : stop] = places.take(some).reshape(-1, 2).T

    list(execution.on_threads(place, list(zip(codes, stops, strict=True))))
    codes.clear()
    return pairs, np.concatenate(weights), labels


def _both_ways(listed: sp.csr_array, labels: np.ndarray, unsaid: bool) -> sp.csr_array:
    """An edge that is listed in both directions counts once."""
    listed.eliminate_zeros()
    mirror = listed.T.tocsr()
    arrays = ("indptr", "indices", "data")
    if all(np.array_equal(getattr(listed, one), getattr(mirror, one)) for one in arrays):
        return listed
    if unsaid:
        u, v = (labels[side[0]] for side in (listed != mirror).nonzero())
        raise ValueError(
            "this edge list does not say whether it is directed, and it is not symmetric, as "
            f"between {u} and {v}. If a line stands for one direction, pass directed=True "
            "(--directed), and if for both, directed=False (--undirected)"
        )
    if listed.dtype != bool and (twice := _shared(listed, mirror)).nnz:
        for i, j in np.transpose((twice != twice.T).nonzero())[:1]:
            raise ValueError(
                f"the edge from {labels[i]} to {labels[j]} has the weight {listed[i, j]}, and the "
                f"one back has {listed[j, i]}. List each once, or pass directed=True (--directed)"
            )
        mirror = mirror - twice
    return listed + mirror


def _shared(one: sp.csr_array, other: sp.csr_array) -> sp.csr_array:
    """The entries of one where the other has any."""
    return one.multiply(
        sp.csr_array((np.ones(other.nnz, bool), other.indices, other.indptr), other.shape)
    )
