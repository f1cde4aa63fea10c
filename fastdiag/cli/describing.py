"""Format a `Report` as text for people, or as strict JSON."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastdiag.cli.request import IMPLIED_F, Report, Request
from fastdiag.core import Result, rounded_up
from fastdiag.planning.plan import Plan


def as_text(report: Report, request: Request) -> str:
    """A plan's table, or one line for each function of a result, with the value if it is scalar."""
    answer = report.answer
    if not isinstance(answer, Result):
        return f"{report.file}: {_title(request, ', '.join(report.functions))}\n{answer}"
    degree = "" if answer.degree is None else f", degree {answer.degree}"
    verdict = "" if answer.converged else ", not converged"
    lines = []
    for at, function in enumerate(report.functions):
        value = f" = {np.ravel(answer.value)[at].item()}" if request.is_scalar else ""
        value += "" if report.sign is None else f", sign {report.sign}"
        error = f"error {rounded_up(np.ravel(answer.error)[at])} ({answer.error_kind})"
        lines.append(
            f"{report.file}: {_title(request, function)}{value}, {error}, "
            f"{answer.method}{degree}{verdict}"
        )
    return "\n".join(lines)


def _title(request: Request, functions: str) -> str:
    alone = request.quantity in IMPLIED_F
    return request.quantity if alone else f"{request.quantity} of {functions}"


def in_json(report: Report, request: Request, path: str | None) -> str:
    """The report as one line of JSON. An array that went to the file `path` is not repeated."""
    functions, answer = report.functions, report.answer
    record = {"file": report.file, "function": functions if len(functions) > 1 else functions[0]}
    fields = _fields(answer)
    if report.energies is not None and not request.plan_only:
        fields["energies"] = report.energies
    if report.sign is not None:
        fields["sign"] = report.sign
    if path is not None:
        fields["output"] = path
        if not request.is_scalar:
            fields["value"] = None
    return json.dumps(_jsonable(record | fields), allow_nan=False)


def _fields(answer: Any) -> dict[str, Any]:
    return {field.name: getattr(answer, field.name) for field in dataclasses.fields(answer)}


def _jsonable(item: Any) -> Any:
    """Convert to what JSON can hold.

    Arrays become lists, complex numbers and sparse matrices become objects, and infinity and NaN
    become null.
    """
    if isinstance(item, Plan):
        return _jsonable(_fields(item))
    if isinstance(item, Mapping):
        return {str(key): _jsonable(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return list(map(_jsonable, item))
    if sp.issparse(item):
        listed = item.tocoo()
        return _jsonable(
            {"shape": item.shape, "rows": listed.row, "cols": listed.col, "data": listed.data}
        )
    if np.iscomplexobj(item):
        return {"real": _jsonable(item.real), "imag": _jsonable(item.imag)}
    if isinstance(item, np.ndarray | np.generic):
        finite = item.dtype.kind != "f" or np.isfinite(item).all()
        return item.tolist() if finite else _jsonable(item.tolist())
    return None if isinstance(item, float) and not math.isfinite(item) else item
