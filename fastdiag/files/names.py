"""The names of a graph's nodes: a code for each as it comes, and in the end their order."""

import re
import unicodedata
from decimal import Decimal

import numpy as np

from fastdiag.files.text import decoded
from fastdiag_kernels.parsing import tables as kernel

_WHOLE = re.compile(r"[-+]?(0|[1-9]\d{0,17})(\.\d{0,30})?([eE]\+?\d\d?)?")


class Names:
    """A whole number below `small` is its own code. Other names count down from -1."""

    def __init__(self, small: int) -> None:
        self._small, self._count, self._top = min(small, 2**31 - 1), 0, -1
        self._slots = np.zeros((16, 2), np.uint64)
        self._pool, self._ends = np.zeros(0, np.uint8), np.zeros(1, np.int64)

    @property
    def memory(self) -> float:
        """With what sorting them will take."""
        return 2.0 * (self._slots.nbytes + self._pool.nbytes) + 100 * self._count + 5 * self._top

    def keyed(self, text: np.ndarray, fields: np.ndarray) -> tuple:
        """The arguments of `codes`. Any thread may make them."""
        codes, keys = np.empty(len(fields), np.int32), np.empty(len(fields), np.uint64)
        return text, fields, keys, codes, kernel.keys(text, fields, self._small, codes, keys)

    def codes(
        self, text: np.ndarray, fields: np.ndarray, keys: np.ndarray, codes: np.ndarray, others: int
    ) -> np.ndarray:
        if others:
            self._make_room(self._count + others, self._ends[self._count] + len(text) + 1)
            names = self._slots, self._pool, self._ends
            self._count = kernel.number(text, fields, keys, codes, names, self._count)
        self._top = max(self._top, int(codes.max(initial=-1)))
        return codes

    def _make_room(self, count: int, length: int) -> None:
        if count >= 2**31 or length >= 2**33:
            raise ValueError("the names are beyond the limit of 2^31, or of 8 GiB")
        if 1.4 * count > len(self._slots):
            old, self._slots = (
                self._slots,
                np.zeros((2 ** int(1.4 * count).bit_length(), 2), np.uint64),
            )
            kernel.rehash(old, self._slots)
        if count >= len(self._ends):
            self._ends = np.pad(self._ends, (0, count))
        if length > len(self._pool):
            self._pool = np.pad(self._pool, (0, length))

    def ordered(self, codes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The sorted names, and the row of each code. Negative codes index from the end."""
        self._slots, count = self._slots[:0].copy(), self._count
        seen = np.zeros(self._top + 1 + count, bool)
        for some in codes:
            seen[some] = True
        used = np.flatnonzero(seen)
        small, others = used[: len(used) - count], self._others()[::-1]
        ranks: np.ndarray = np.arange(len(small))
        if count and others.dtype == object:
            words = [*map(str, small.tolist()), *others]
            places = {word: at for at, word in enumerate(sorted(set(words)))}
            small, ranks = np.array(list(places), object), np.array([places[one] for one in words])
        elif count:
            small, ranks = np.unique(np.append(small, others), return_inverse=True)
        rows = np.zeros(len(seen), np.int32)
        rows[used] = ranks
        return small, rows

    def _others(self) -> np.ndarray:
        """As integers if all are whole, however they are written, and else as text."""
        values = np.empty(self._count, np.int64)
        kernel.wholes(self._pool, self._ends, values)
        if (values >= 0).all():
            return values
        text = decoded(self._pool[: self._ends[self._count] - 1].tobytes())
        words = unicodedata.normalize("NFC", text).split("\n")  # an accent has two spellings
        for at in np.flatnonzero(values < 0):
            value = Decimal(words[at]) if _WHOLE.fullmatch(words[at]) else None
            if value is None or abs(value) >= 2**63 or value != int(value):
                return np.array([word.replace('""', '"') for word in words], object)
            values[at] = int(value)
        return values
