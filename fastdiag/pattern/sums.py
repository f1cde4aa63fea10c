"""Three ways to compute S_k, the offsets j - i on which A^k may be nonzero, as a repeated sumset.

As in the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024), ND(A) holds the offsets of the nonzero
diagonals of the n by n matrix A, and S_0 = {0}.

S_(l+1) is the sumset of S_l and ND(A): a step adds every offset to every member, and drops the sums
whose magnitude exceeds `limit`, which is n - 1. Each of `by_recursion`, `by_bitset` and `by_fft`
takes S_l as the sorted array `members` and ND(A) as the sorted `offsets`, and returns S_(l+steps),
sorted.
"""

from collections.abc import Callable

import numpy as np

from fastdiag.core import require_memory
from fastdiag.runtime import cost, threads
from fastdiag_kernels.paper import bitsets as kernel

_Transform = Callable[[np.ndarray], np.ndarray]

_WORDS_PER_CALL = 2**29  # a fraction of a second, so that Ctrl-C is heard
_SUMS_PER_SORT = 2**22  # limits the temporary arrays of `by_recursion`
_LARGE_BITSET = 2**20  # words; beyond this a thin set stays a sorted array (tuned)
_REMEDY = 'use method="recursive", which needs no room for the gaps'


def span(members: np.ndarray, offsets: np.ndarray, steps: int, limit: int) -> tuple[int, int]:
    """The ends of an interval that holds the set, now and after each of `steps` steps."""
    low = int(members[0]) + steps * min(int(offsets[0]), 0)
    high = int(members[-1]) + steps * max(int(offsets[-1]), 0)
    return max(low, -limit), min(high, limit)


def is_thin(members: np.ndarray, offsets: np.ndarray, low: int, high: int) -> bool:
    """Whether a step makes fewer sums than a bitset from `low` to `high` has words."""
    return len(members) * len(offsets) <= (high - low) // 64


class Bitset:
    """A set of integers from `low` to `high`, in the layout of `fastdiag_kernels.paper.bitsets`."""

    def __init__(self, members: np.ndarray, low: int, high: int) -> None:
        size = (high - low) // 64 + 3
        require_memory(f"a bitset from {low} to {high}", 16 * size, None, _REMEDY)
        self._low, self._last_mask = low, np.uint64(2 ** ((high - low) % 64 + 1) - 1)
        self._words, self._scratch = np.zeros((2, size), dtype=np.uint64)
        kernel.pack(members, low, self._words)

    def add(self, offsets: np.ndarray, steps: int) -> None:
        """Replace the set by its sumset with `offsets`, `steps` times over."""
        words = len(self._words) * len(offsets)
        while steps:
            batch = min(steps, max(_WORDS_PER_CALL // (words + 64), 1))
            # The threads synchronise after every step, so many small steps do not justify them.
            work = cost(streamed=6 * words * min(batch, 16))
            arguments = self._words, self._scratch, offsets, batch, self._last_mask
            threads.launch(kernel.add_offsets_parallel, kernel.add_offsets, work, *arguments)
            if batch % 2:  # the kernel alternates between the two arrays
                self._words, self._scratch = self._scratch, self._words
            steps -= batch

    def grow(self, offsets: np.ndarray) -> np.ndarray:
        """Take one step with offsets that include 0, and return the new members."""
        self.add(offsets, 1)
        self._scratch ^= self._words  # it held the old set, which is a subset of the new
        return self._unpacked(self._scratch)

    def members(self) -> np.ndarray:
        """The set as a sorted array."""
        return self._unpacked(self._words)

    def _unpacked(self, words: np.ndarray) -> np.ndarray:
        count = kernel.count(words)
        require_memory(f"a set of {count} diagonals", 8 * count, None, "lower k")
        members = np.empty(count, dtype=np.int64)
        kernel.unpack(words, self._low, members)
        return members


def by_bitset(members: np.ndarray, offsets: np.ndarray, steps: int, limit: int) -> np.ndarray:
    """The repeated sumset by shifts of a bitset, at one step for each word and offset.

    While the members are few and far apart, as for a huge circulant, it uses `by_recursion`.
    """
    low, high = span(members, offsets, steps, limit)
    while steps and high - low > 64 * _LARGE_BITSET and is_thin(members, offsets, low, high):
        members, steps = by_recursion(members, offsets, 1, limit), steps - 1
    if not steps:
        return members
    bitset = Bitset(members, low, high)
    bitset.add(offsets, steps)
    return bitset.members()


def by_recursion(members: np.ndarray, offsets: np.ndarray, steps: int, limit: int) -> np.ndarray:
    """The repeated sumset by its definition: form all sums, sort them, and drop the duplicates.

    Its memory follows the size of the set, and not its span.
    """
    for _ in range(steps):
        if not len(members):
            break
        sumset, batch = members[:0], max(_SUMS_PER_SORT // len(members), 1)
        for start in range(0, len(offsets), batch):
            sums = np.add.outer(offsets[start : start + batch], members).ravel()
            sumset = distinct(np.concatenate([sumset, sums[np.abs(sums) <= limit]]))
        members = sumset
    return members


def distinct(values: np.ndarray) -> np.ndarray:
    """``np.unique`` by a merge sort, which is far quicker on a few sorted runs."""
    values = np.sort(values, kind="stable")
    first = np.ones(len(values), dtype=bool)
    first[1:] = values[1:] != values[:-1]
    return values[first]


def by_fft(members: np.ndarray, offsets: np.ndarray, steps: int, limit: int) -> np.ndarray:
    """The repeated sumset as the support of a convolution of indicator vectors, by the FFT.

    Each step rounds back to 0 and 1. Otherwise the counts would grow until their rounding errors
    hid a count of 1.
    """
    from scipy.fft import next_fast_len

    low, high = span(members, offsets, steps, limit)
    width = high - low + 1
    # With this padding, a sum that leaves the span cannot wrap around into it.
    min_size = width + int(np.abs(offsets).max())
    require_memory(f"an FFT of length {min_size}", 56 * min_size, None, _REMEDY)
    size = next_fast_len(min_size, real=True)
    forward, backward = _transforms(size)
    indicator = np.zeros(size)
    indicator[offsets % size] = 1
    symbol = forward(indicator).copy()
    indicator[:] = 0
    indicator[members - low] = 1
    for _ in range(steps):
        indicator[:width] = backward(forward(indicator) * symbol)[:width] > 0.5
    return np.flatnonzero(indicator) + low


def _transforms(size: int) -> tuple[_Transform, _Transform]:
    """The real FFT of this length and its inverse, from pyFFTW if it is installed, or from scipy.

    FFTW's two plans serve every step, and each call overwrites the output of the last.
    """
    try:
        from pyfftw import builders
    except ImportError:
        from scipy import fft

        return fft.rfft, lambda spectrum: fft.irfft(spectrum, size)
    options = {"planner_effort": "FFTW_ESTIMATE", "threads": 1}
    spectrum = np.empty(size // 2 + 1, dtype=complex)
    return builders.rfft(np.empty(size), **options), builders.irfft(spectrum, size, **options)


METHODS = {"bitset": by_bitset, "recursive": by_recursion, "fft": by_fft}
