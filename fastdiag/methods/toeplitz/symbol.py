"""A proven interval around the spectrum of a Hermitian Toeplitz matrix, from its symbol.

The matrix is a section of the infinite one, whose spectrum is that of S(t), the sum of the blocks
T_r e^(irt). Gershgorin's interval ignores their signs, so it may reach a singularity of f that S
stays clear of.
"""

import contextlib

import numpy as np

from fastdiag.approximation import bounds, fitting
from fastdiag.approximation.enclosure import Enclosure
from fastdiag.approximation.series import EPS, expand
from fastdiag.errors import Unsuitable
from fastdiag.matrix.runs import Runs
from fastdiag.matrix.structured import is_circulant
from fastdiag.problem import Problem

_POINTS_PER_WAVE = 256
_LEAST_POINTS_PER_WAVE = 16
_MOST_NUMBERS = 2**18  # in the samples of the symbol


def tighten(problem: Problem, T: Runs) -> None:
    """Give the problem its polynomials on the symbol's interval, if that beats Gershgorin's."""
    matrix = problem.matrix
    if not matrix.hermitian or problem.options.spectrum is not None or problem.fitted is not None:
        return
    if not (interval := symbol_interval(T)):
        return
    bottom, top = bounds.gershgorin(matrix.surrogate)
    low, high = max(interval[0] - matrix.defect, bottom), min(interval[1] + matrix.defect, top)
    if (low, high) == (bottom, top) or not low < high:
        return
    if -4 * bounds.slack(matrix.surrogate) <= low < 0 and any(f.cut for f in problem.functions):
        low = 0.0  # semidefinite as far as rounding can tell
    center = low / 2 + high / 2
    enclosure = Enclosure.interval(low, high, True, max(top - center, center - bottom))
    with contextlib.suppress(Unsuitable):
        series = [expand(f, enclosure) for f in problem.functions]
        problem.fitted = fitting.with_rounding(matrix, enclosure, series)


def symbol_interval(T: Runs) -> tuple[float, float] | None:
    """The range of the symbol's eigenvalues, or None if it oscillates too fast to be sampled."""
    n, offsets, blocks = T.pattern.n, T.pattern.offsets, T.values
    if is_circulant(T):  # its eigenvalues are those of the symbol without the wrapped diagonals
        near = 2 * np.abs(offsets) <= n
        offsets, blocks = offsets[near], blocks[near]
        blocks = blocks / np.where(2 * np.abs(offsets) == n, 2, 1)[:, None, None]
    if not offsets.any():
        return None
    offsets = offsets // np.gcd.reduce(offsets)
    waves = int(offsets[-1])
    points = min(_POINTS_PER_WAVE << (waves - 1).bit_length(), _MOST_NUMBERS // T.block**2)
    if points < _LEAST_POINTS_PER_WAVE * waves:
        return None
    padded = np.zeros((points, T.block, T.block), complex)
    padded[offsets] = blocks
    symbol = np.fft.fft(padded, axis=0)
    eigenvalues = symbol.real if T.block == 1 else np.linalg.eigvalsh(symbol)
    # Between two samples, v* S(t) v leaves its chord by at most h^2 / 8 times its curvature.
    sizes = np.abs(blocks)
    norms = np.maximum(sizes.sum(axis=1).max(axis=1), sizes.sum(axis=2).max(axis=1))
    bend = (2 * np.pi * offsets / points) ** 2 / 8
    margin = float(norms @ (bend + 16 * EPS * T.block * np.log2(points)))
    return float(eigenvalues.min()) - margin, float(eigenvalues.max()) + margin
