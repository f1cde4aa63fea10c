"""Write a result in full as text, CSV, Matrix Market, ``.npy`` or ``.npz``, or plot it."""

import csv
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import BinaryIO, TypeAlias, cast

import numpy as np
import scipy.sparse as sp

from fastdiag import plot
from fastdiag.cli.describing import as_text
from fastdiag.cli.request import IMPLIED_F, DensityOptions, Report, Request
from fastdiag.cli.targets import PICTURES
from fastdiag.core import Result

Value: TypeAlias = np.ndarray | sp.sparray
_ROWS = 2**16  # formatted at once


def write(file: BinaryIO, suffix: str, report: Report, request: Request) -> None:
    """Write a value in the format of `suffix`, under its summary if the format has comments."""
    value, n, title = cast(Result, report.answer).value, report.n, as_text(report, request)
    value = value if report.sign is None else np.array([report.sign, value])
    if suffix in PICTURES:
        _draw(file, suffix, report)
    elif suffix == ".csv" and request.density:
        file.writelines(text.encode() for text in density_table(report, request, ","))
    elif suffix == ".csv":
        file.writelines(text.encode() for text in _csv(report, request))
    elif suffix == ".npy":
        np.save(file, value, allow_pickle=False)
    elif suffix == ".npz":
        sp.save_npz(file, value, compressed=False)
    elif suffix == ".mtx":
        file.writelines(_market(value, request, n, title))
    else:
        file.write(comment("#", title).encode(errors="replace"))
        lines = density_table(report, request, " ") if request.density else table(value, request)
        file.writelines(text.encode() for text in lines)


def _csv(report: Report, request: Request) -> Iterator[str]:
    """Yield CSV with a header and the rows' names. A byte-order mark announces non-ASCII names."""
    result, names = cast(Result, report.answer), cast(np.ndarray, report.names)
    titles = [request.quantity] if request.quantity in IMPLIED_F else list(report.functions)
    value = result.value
    if request.is_scalar:
        keys = {"function": np.array(titles, object)}
        titles, values = ["value"], [np.ravel(value)]
        if report.sign is not None:
            titles, values = ["sign", "value"], list(np.array([[report.sign], [value]]))
    elif request.quantity == "funm":
        listed = sp.coo_array(value)
        keys, values = {"row": names[listed.row], "column": names[listed.col]}, [listed.data]
    else:
        sides = zip(("row", "column"), request.indices, strict=False)
        keys = {title: names[side] for title, side in sides} or {"name": names}
        values = list(_columns(value, request))
        if len(titles) != len(values):  # a column for each vector
            titles = [f"{titles[0]} {k}" for k in range(len(values))]
    if np.iscomplexobj(values[0]):
        titles = [f"{title} {part}" for title in titles for part in ("real", "imag")]
        values = [part for column in values for part in (column.real, column.imag)]
    if request.is_scalar:
        titles, values = [*titles, "error"], [*values, np.ravel(result.error)]
    mark = "\ufeff" if names.dtype == object and not all(map(str.isascii, names)) else ""
    yield mark + _csv_lines([[*keys, *titles]])
    for start in range(0, len(values[0]), _ROWS):
        batch = slice(start, start + _ROWS)
        words = (map(_escaped, key[batch].tolist()) for key in keys.values())
        yield _csv_lines(zip(*words, *(column[batch].tolist() for column in values), strict=True))


def _csv_lines(rows: Iterable[Sequence[object]]) -> str:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue()


def _escaped(name: object) -> str:
    """A name as text, after an apostrophe if a spreadsheet would take it for a formula."""
    return f"'{name}" if str(name).lstrip().startswith(tuple("=+-@")) else str(name)


def density_table(report: Report, request: Request, separator: str) -> Iterator[str]:
    """Yield a header, which is a comment in plain text, and then one line for each energy."""
    result, rows = cast(Result, report.answer), cast(DensityOptions, request.density).rows
    names = [f"row_{row}" for row in rows] if rows else ["density"]
    yield ("# " if separator == " " else "") + separator.join(["energy", *names, "error"]) + "\n"
    for line in np.column_stack([cast(np.ndarray, report.energies), result.value]).tolist():
        yield separator.join(map(repr, [*line, result.error])) + "\n"


def _draw(file: BinaryIO, suffix: str, report: Report) -> None:
    """Save the plot of a density of states."""
    from matplotlib.figure import Figure  # needs no display, and leaves pyplot alone

    figure = Figure(layout="constrained")
    energies, result = cast(np.ndarray, report.energies), cast(Result, report.answer)
    ax = plot.density(energies, result, ax=figure.add_subplot())
    ax.set_title(os.path.basename(report.file).encode(errors="replace").decode(), parse_math=False)
    figure.savefig(file, format=suffix[1:], dpi=150)


def table(value: Value, request: Request) -> Iterator[str]:
    """Yield lines of any indices, then a column for each function or vector, or two if complex."""
    if request.quantity == "funm":
        listed = sp.coo_array(value)
        indices, values = [listed.row, listed.col], [listed.data]
    else:
        indices = list(map(np.asarray, request.indices))
        values = list(_columns(value, request))
    if np.iscomplexobj(values[0]):
        values = [part for column in values for part in (column.real, column.imag)]
    for start in range(0, len(values[0]), _ROWS):
        columns = (map(repr, column[start : start + _ROWS].tolist()) for column in indices + values)
        yield "\n".join(map(" ".join, zip(*columns, strict=True))) + "\n"


def _columns(value: np.ndarray, request: Request) -> np.ndarray:
    """The value with one row for each column of the output: a vector's, or a function's."""
    if request.quantity == "apply":
        return value.reshape(len(value), -1).T
    return np.reshape(value, (2 if request.quantity == "slogdet" else len(request.calls[0]), -1))


def comment(mark: str, title: str) -> str:
    return "".join(f"{mark} {line}\n" for line in title.splitlines())


def _market(value: Value, request: Request, n: int, title: str) -> Iterator[bytes]:
    """Yield a Matrix Market file: an array for a diagonal or products, and else coordinates."""
    if request.quantity in ("diagonal", "apply"):
        columns = _columns(value, request)
        flat, layout, sizes = columns.reshape(-1, 1), "array", f"{n} {len(columns)}"
        pieces = (flat[at : at + _ROWS] for at in range(0, len(flat), _ROWS))
    else:
        is_sparse = request.quantity == "funm"
        listed = sp.coo_array(value) if is_sparse else _scattered(value, request, n)
        layout, sizes = "coordinate", f"{n} {n} {listed.nnz}"
        pieces = (_slice(listed, slice(at, at + _ROWS)) for at in range(0, listed.nnz, _ROWS))
    field = "complex" if np.iscomplexobj(value) else "real"
    yield f"%%MatrixMarket matrix {layout} {field} general\n".encode()
    yield (comment("%", title) + f"{sizes}\n").encode(errors="replace")
    yield from map(_market_lines, pieces)


def _scattered(value: np.ndarray, request: Request, n: int) -> sp.coo_array:
    """The requested entries as a matrix. Each occurs once, since a reader would add up repeats."""
    (rows, columns), first = np.unique(request.indices, axis=1, return_index=True)
    return sp.coo_array((value[first], (rows, columns)), shape=(n, n))


def _slice(listed: sp.coo_array, part: slice) -> sp.coo_array:
    return sp.coo_array((listed.data[part], (listed.row[part], listed.col[part])), listed.shape)


def _market_lines(piece: Value) -> bytes:
    """The lines of a piece's entries. scipy formats them in memory, as it ignores a full disk."""
    from scipy.io import mmwrite

    text = io.BytesIO()
    mmwrite(text, piece, symmetry="general")
    text.seek(0)
    while text.readline().startswith(b"%"):  # and the size line, which ends the loop
        pass
    return text.read()
