"""A proven interval around the spectrum of a Hermitian Toeplitz matrix, from its symbol.

The matrix is a section of the infinite one, whose spectrum is that of S(t), the sum of the blocks
T_r e^(irt). Gershgorin's interval ignores their signs, so it may reach a singularity of f that S
stays clear of.
"""

from collections.abc import Sequence

import numpy as np

from fastdiag.core import EPS, Unsuitable
from fastdiag.matrix.base import Matrix
from fastdiag.matrix.recognition import toeplitz_runs
from fastdiag.matrix.runs import Runs
from fastdiag.matrix.structured import is_circulant
from fastdiag.scalar.function import Function, values_at

_POINTS_PER_WAVE = 256
_LEAST_POINTS_PER_WAVE = 16
_MOST_NUMBERS = 2**18  # in the samples of the symbol


def ends(matrix: Matrix) -> tuple[float, float] | None:
    """An interval around the spectrum of a Hermitian matrix, if it is Toeplitz."""
    try:
        found = symbol_interval(toeplitz_runs(matrix, explain=False))
    except Unsuitable:
        return None
    return found and (found[0] - matrix.defect, found[1] + matrix.defect)


def symbol_interval(T: Runs) -> tuple[float, float] | None:
    """The range of the symbol's eigenvalues, or None if it oscillates too fast to be sampled."""
    if (sampled := _sampled(T, _POINTS_PER_WAVE)) is None:
        return None
    symbol, offsets, blocks, _ = sampled
    points = len(symbol)
    eigenvalues = symbol.real if T.block == 1 else np.linalg.eigvalsh(symbol)
    # Between two samples, v* S(t) v leaves its chord by at most h^2 / 8 times its curvature.
    sizes = np.abs(blocks)
    norms = np.maximum(sizes.sum(axis=1).max(axis=1), sizes.sum(axis=2).max(axis=1))
    bend = (2 * np.pi * offsets / points) ** 2 / 8
    margin = float(norms @ (bend + 16 * EPS * T.block * np.log2(points)))
    return float(eigenvalues.min()) - margin, float(eigenvalues.max()) + margin


def interior(
    T: Runs, hermitian: bool, functions: Sequence[Function], degree: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Offsets, and for each function the blocks that f(T) has there far from its edges.

    They are the Fourier coefficients of f(S(t)). For a T that is not Hermitian they say nothing
    unless f is analytic on the symbol, and are NaN if not. None if the symbol cannot be sampled.
    """
    if (sampled := _sampled(T, max(_POINTS_PER_WAVE * 16 // T.block**2, 16 * degree))) is None:
        return None
    symbol, _, _, stride = sampled
    points = len(symbol)
    eigenvalues, vectors = np.linalg.eigh(symbol) if hermitian else np.linalg.eig(symbol)
    values = values_at(functions, eigenvalues)
    if hermitian:  # rounding may take a semidefinite symbol beyond the domain of f
        values = np.where(np.isfinite(values), values, 0)
    blocks = np.fft.ifft((vectors * values[:, :, None]) @ np.linalg.pinv(vectors), axis=1)
    waves = (np.arange(points) + points // 2) % points - points // 2
    if not hermitian:
        sizes = np.abs(blocks).max(axis=(2, 3))
        rough = sizes[:, 4 * np.abs(waves) > points].max(axis=1) > 1e-13 * sizes.max(axis=1)
        blocks[rough | [f.cut and _meets_cut(eigenvalues) for f in functions]] = np.nan
    kept = np.abs(waves) <= (T.pattern.n - 1) // stride
    return stride * waves[kept], blocks[:, kept]


def _meets_cut(points: np.ndarray) -> bool:
    return bool(((points.real <= 0) & (np.abs(points.imag) <= 1e-3 * -points.real)).any())


def _sampled(T: Runs, per_wave: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, int] | None:
    """The symbol on a grid, its waves, their blocks, and the stride between two waves."""
    n, offsets, blocks = T.pattern.n, T.pattern.offsets, T.values
    if is_circulant(T):  # its eigenvalues are those of the symbol without the wrapped diagonals
        near = 2 * np.abs(offsets) <= n
        offsets, blocks = offsets[near], blocks[near]
        blocks = blocks / np.where(2 * np.abs(offsets) == n, 2, 1)[:, None, None]
    if not offsets.any():
        return None
    stride = int(np.gcd.reduce(offsets))
    waves = int(np.abs(offsets).max()) // stride
    points = min(1 << (per_wave * waves - 1).bit_length(), _MOST_NUMBERS // T.block**2)
    if points < _LEAST_POINTS_PER_WAVE * waves:
        return None
    padded = np.zeros((points, T.block, T.block), complex)
    padded[offsets // stride] = blocks
    return np.fft.fft(padded, axis=0), offsets // stride, blocks, stride
