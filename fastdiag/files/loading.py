"""Tell a file's format from its first bytes, and name the file in whatever goes wrong."""

import io
import os
import zlib
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from fastdiag.core.errors import LimitError
from fastdiag.core.options import checked_options
from fastdiag.files.market import read_market
from fastdiag.files.market_clean import read_clean
from fastdiag.files.matlab import read_matlab
from fastdiag.files.npz import read_npz
from fastdiag.files.vectors import read_vectors

_T = TypeVar("_T")


def load(path: str | os.PathLike, *, max_memory: float | None = None) -> sp.csr_array:
    """Read a square matrix from a file.

    The content decides the format, not the name: Matrix Market (plain, gzip or bzip2), the
    ``.npz`` of `scipy.sparse.save_npz`, or a MATLAB ``.mat``. Nothing is unpickled.

    Parameters
    ----------
    path
        The file.
    max_memory : float, optional
        A cap in bytes (default half of the machine's). A header that promises more is refused.

    Returns
    -------
    scipy.sparse.csr_array
        Of float64 or complex128, with sorted indices and with duplicates added up.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or too large, or its matrix is not square or not finite.
        The message names the file, and for text the line.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "pair.mtx")
    ...     _ = path.write_text("%%MatrixMarket matrix array real symmetric\\n2 2\\n1\\n2\\n3\\n")
    ...     load(path).toarray()
    array([[1., 2.],
           [2., 3.]])
    """
    return _load(_read, path, max_memory)


def load_vectors(path: str, max_memory: float | None) -> np.ndarray:
    return _load(read_vectors, path, max_memory)


def _load(
    read: Callable[[io.BufferedReader, float], _T],
    path: str | os.PathLike,
    max_memory: float | None,
) -> _T:
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"path must be a file name or a Path, not {type(path).__name__}")
    name, cap = os.fsdecode(path), checked_options({"max_memory": max_memory}).max_memory
    with open(name, "rb") as file:
        try:
            return read(file, cap)
        except ValueError as error:
            kind = LimitError if isinstance(error, LimitError) else ValueError
            raise kind(f"{name}: {error}") from None
        except MemoryError:
            raise LimitError(f"{name}: the matrix needs more memory than is free") from None
        except (EOFError, zlib.error, OSError) as error:
            if getattr(error, "errno", None):  # the system failed, not a decompressor
                raise OSError(error.errno, error.strerror, name) from None  # type: ignore[union-attr]
            raise ValueError(f"{name}: the file is truncated or damaged ({error})") from None


def _read(file: io.BufferedReader, max_memory: float) -> sp.csr_array:
    start = file.peek(128)
    if start.startswith(b"PK"):
        return read_npz(file, max_memory)
    if start.startswith(b"MATLAB") or start[124:128] in (b"\0\1IM", b"\1\0MI"):
        return read_matlab(file, max_memory)
    if start.startswith(b"\x1f\x8b"):
        import gzip

        return read_market(gzip.GzipFile(fileobj=file), max_memory)
    if start.startswith(b"BZh"):
        import bz2

        return read_market(bz2.BZ2File(file), max_memory)
    if not file.seekable() or file.name.startswith("/dev/"):  # cannot be read twice
        return read_market(file, max_memory)
    size = os.fstat(file.fileno()).st_size
    clean = read_clean(file.name, size, max_memory)
    return read_market(file, max_memory, size) if clean is None else clean
