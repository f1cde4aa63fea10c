"""The one matrix in a zip or tar archive. Nothing is written to disk."""

import functools
import io
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import PurePosixPath
from typing import IO, NamedTuple

from fastdiag.core.errors import LimitError
from fastdiag.core.limits import require_memory
from fastdiag.files import streams
from fastdiag.files.checks import Named, Wish
from fastdiag.files.npz import read_npz

Reader = Callable[[io.BufferedReader, Wish], Named]
_MOST_MEMBERS = 10_000
_MATRIX = re.compile(
    r".*\.(mtx|mm|mat|npz|npy|rb|hb|[rcpi][suhzr]a|petsc|edges|edgelist)(\.\w+)?", re.I
)
_PROSE = re.compile(
    r"(readme|licen[cs]e|copying|meta\.|ent\.|\.).*|.*\.(md|rst|html?|pdf|png|svg|bib|info)", re.I
)
_OTHERS = {
    "xl/workbook.xml": "an Excel workbook, which is not read; save the sheet as CSV",
    "META-INF/manifest.xml": "an OpenDocument file, which is not read; save the sheet as CSV",
}


class _Member(NamedTuple):
    name: str
    size: int
    open: Callable[[], IO[bytes] | None]


def read_zip(stream: io.BufferedReader, wish: Wish, read: Reader) -> Named:
    whole = (
        stream
        if stream.seekable()
        else io.BytesIO(streams.buffered(stream, wish.max_memory).read())
    )
    try:
        archive = zipfile.ZipFile(whole)
        names = archive.namelist()
        for name in _OTHERS.keys() & names:
            raise ValueError(f"this is {_OTHERS[name]}")
        if "format.npy" in names or len(names) > 1 and all(one.endswith(".npy") for one in names):
            return Named(read_npz(archive, wish.max_memory))
        files = [info for info in archive.infolist() if not info.is_dir()]
        require_memory("what it unpacks to", sum(info.file_size for info in files), wish.max_memory)
        members = [
            _Member(one.filename, one.file_size, functools.partial(_open, archive, one))
            for one in files
        ]
        return _read_best(sorted(members, key=lambda one: _rank(one.name, wish)), wish, read)
    except (zipfile.BadZipFile, RuntimeError) as error:  # the latter for a password or a version
        raise ValueError(f"the archive is truncated or damaged ({error})") from None


def _open(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> IO[bytes]:
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # unbounded in zipfile
        raise ValueError("only deflate is read in a zip archive; unpack it first")
    if info.header_offset < 0:
        raise zipfile.BadZipFile(f"{info.filename!r} starts before the file does")
    return archive.open(info)


def read_tar(stream: io.BufferedReader, wish: Wish, read: Reader) -> Named:
    capped = streams.buffered(stream, wish.max_memory + 2**20)

    def members(archive: tarfile.TarFile) -> Iterator[_Member]:
        total = 0
        for count, info in enumerate(archive):
            require_memory(
                "what it unpacks to", total := total + max(info.size, 0), wish.max_memory
            )
            if count > _MOST_MEMBERS:
                raise ValueError(f"the archive has more than {_MOST_MEMBERS} members")
            if info.isfile():
                yield _Member(info.name, info.size, functools.partial(archive.extractfile, info))

    try:
        with tarfile.open(fileobj=capped, mode="r|", bufsize=2**16) as archive:
            found = _read_best(members(archive), wish, read)
    except tarfile.TarError as error:
        raise ValueError(f"the archive is truncated or damaged ({error})") from None
    while capped.read(2**20):  # the checksum is at the end
        pass
    return found


def _rank(name: str, wish: Wish) -> int:
    """SuiteSparse names the matrix as its folder, and KONECT starts it with ``out.``."""
    path = PurePosixPath(name)
    if _PROSE.fullmatch(path.name) or "__MACOSX" in path.parts:
        return 3
    if path.name.startswith("out."):
        return 0
    if not _MATRIX.fullmatch(path.name):
        return 2
    return int(path.stem != path.parent.name and not wish.name.startswith(path.stem + "."))


def _read_best(members: Iterable[_Member], wish: Wish, read: Reader) -> Named:
    """In one pass, since a tar archive has no list of its members."""
    best, names = 3, list[str]()
    found: Named | ValueError = ValueError("the archive holds no file that may be a matrix")
    for member in members:
        if (rank := _rank(member.name, wish)) == best < 3:
            names.append(member.name)
        elif rank < best:
            best, names, found = rank, [member.name], ValueError()
            try:
                found = read(streams.buffered(member.open()), wish._replace(size=member.size))
            except ValueError as error:
                kind = LimitError if isinstance(error, LimitError) else ValueError
                found = kind(f"{member.name}: {error}")
    if len(names) > 1:
        listed = ", ".join(map(repr, names[:8]))
        raise ValueError(
            f"the archive must hold one matrix, but it has {listed}; unpack the one you mean"
        )
    if isinstance(found, ValueError):
        raise found
    return found
