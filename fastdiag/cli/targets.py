"""Where results go: paths that are checked before any work, and files that appear whole."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from typing import BinaryIO

from fastdiag.cli.request import Request
from fastdiag.core.errors import import_extra

Targets = dict[tuple[str, tuple[str, ...]], list[str]]  # for a file and a call's functions

_FORMATS = "mtx|mm|np[zy]|mat|txt|csv|tsv|edges|edgelist|rb|hb|[rcp][suhz]a|petsc"
_ENDINGS = rf"(\.({_FORMATS}))?(\.tar)?(\.(t?gz|bz2|xz|zip))?$"
PICTURES = ".png", ".pdf", ".svg"
_SUFFIXES = {
    "trace": (".txt", ".csv", ".npy"),
    "diagonal": (".txt", ".csv", ".npy", ".mtx"),
    "centrality": (".txt", ".csv", ".npy"),
    "entries": (".txt", ".csv", ".npy", ".mtx"),
    "funm": (".txt", ".csv", ".npz", ".mtx"),
    "apply": (".txt", ".csv", ".npy", ".mtx"),
    "logdet": (".txt", ".csv", ".npy"),
    "density": (".csv", ".txt", ".npy", *PICTURES),
}


def suffix(path: str) -> str:
    """The one that decides the format. A name without any gets text."""
    return os.path.splitext(path)[1].lower() or ".txt"


def checked_targets(
    templates: Sequence[str], request: Request, files: Sequence[str], vectors: str | None
) -> Targets:
    """Raises `ValueError` if a result would replace an input or another result."""
    inputs = {identity for file in [*files, vectors] if file for identity in _identities(file)}
    targets: Targets = {}
    taken: set[object] = set()
    for file in files:
        for functions, template in itertools.product(request.calls, templates):
            path = _filled(template, file, functions)
            targets.setdefault((file, functions), []).append(path)
            identities = _identities(path)
            if identities & inputs:
                raise ValueError(f"-o {path} is an input file, and those are never overwritten")
            if identities & taken:
                raise ValueError(
                    f"-o would write two results to {path}. Tell them apart with {{name}} and "
                    "{function}, as in -o '{name}-{function}.txt'; the inputs' names must differ"
                )
            taken |= identities
            _check_path(path, request.quantity)
    return targets


def _filled(template: str, file: str, functions: tuple[str, ...]) -> str:
    name = re.sub(_ENDINGS, "", os.path.basename(file), flags=re.I)
    fields = {"name": name, "function": "+".join(functions)}

    def field(found: re.Match) -> str:
        if found[1] not in fields:
            raise ValueError(f"-o knows {{name}} and {{function}}, but not {found[0]}")
        return fields[found[1]]

    return re.sub(r"\{(\w*)\}", field, template)


def _identities(path: str) -> set[object]:
    """Two paths share one of these if they lead to one file, by a link of either kind."""
    identities: set[object] = {os.path.normcase(os.path.realpath(path))}
    with contextlib.suppress(OSError):
        status = os.stat(path)
        if status.st_ino:  # some file systems have none
            identities.add((status.st_dev, status.st_ino))
    return identities


def _check_path(path: str, quantity: str) -> None:
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.basename(path) or os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"-o {path} is a folder or a device; name a file, as in out/{{name}}.txt")
    if suffix(path) not in _SUFFIXES[quantity]:
        raise ValueError(f"-o {path}: for {quantity}, use {' or '.join(_SUFFIXES[quantity])}")
    if suffix(path) in PICTURES:
        import_extra("matplotlib", "plot")
    if not os.path.isdir(folder):
        raise ValueError(f"-o {path}: the folder {folder} does not exist")
    if not os.access(folder, os.W_OK) or os.path.exists(path) and not os.access(path, os.W_OK):
        raise ValueError(f"-o {path}: no permission to write there")


@contextlib.contextmanager
def whole_file(path: str) -> Iterator[BinaryIO]:
    """A file that takes the name `path` only once the block has filled it."""
    final = os.path.realpath(path)  # a link stays a link
    draft = os.path.join(os.path.dirname(final), f".fastdiag-{os.urandom(6).hex()}.part")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            os.chmod(draft, os.stat(final).st_mode)
        os.replace(draft, final)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(draft)
