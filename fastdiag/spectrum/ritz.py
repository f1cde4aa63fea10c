"""The ends of a Hermitian spectrum from Lanczos, with margins that hold at a known risk.

Ritz values lie inside the spectrum's hull, and may rest for many steps on an eigenvalue that is not
the extreme one. So no margin rests on how little they have moved. Each follows from the chance that
a random start vector is nearly orthogonal to the extreme eigenvector.
"""

import bisect
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from fastdiag.core import EPS, Staged, Unsuitable, fixed_generator
from fastdiag.core.errors import NearSingular
from fastdiag.krylov import Lanczos
from fastdiag.matrix.base import Matrix
from fastdiag.scalar.function import Function

FEW_ROWS = 500  # up to which LAPACK finds the largest eigenvalue
_RISK = 1e-4  # that the start vector is too nearly orthogonal to an extreme eigenvector
TOO_COSTLY = "estimating the spectrum of A would cost too much"
FIRST_STEPS = 60  # after which the margin is about 1% of the width
_MOST_STEPS = 20_000
_PATIENCE = 2e10  # operations, after which only a Ritz value that has settled is worth more


def _iteration(matrix: Matrix) -> Lanczos:
    """The start has normal entries of mean 1, which favours the smooth vectors of a Laplacian."""
    matrix.memory.require("estimating the spectrum of A", 5.0 * matrix.dtype.itemsize * matrix.n)
    start = fixed_generator().standard_normal(matrix.n).astype(matrix.dtype) + 1
    return Lanczos(matrix.multiply, start)


def largest_eigenvalue(matrix: Matrix, accuracy: float, max_work: float) -> tuple[float, float]:
    """The largest eigenvalue and its error, which beyond `FEW_ROWS` is `_hidden_margin`."""
    if matrix.n <= FEW_ROWS:
        values = np.linalg.eigvalsh(matrix.csr.toarray())
        rounding = (matrix.n + 16) * EPS * np.abs(values).max()
        return float(values[-1]), float(rounding + matrix.defect)
    lanczos, steps = _iteration(matrix), FIRST_STEPS
    while True:
        top, steps = lanczos.extremes(lanczos.extend(steps))[1], steps + steps // 4
        noise = max(64 * EPS * np.abs(lanczos.alphas + lanczos.betas).max(), 1e-290)
        margin = _hidden_margin(lanczos, 1, top, noise, matrix.n)
        margin = min(margin, matrix.surrogate.survey.gershgorin[1] - top)
        if margin <= max(accuracy, 2 * noise) or steps * matrix.product_work > max_work:
            return float(top), float(max(margin, noise) + matrix.defect)


def _hidden_margin(lanczos: Lanczos, sign: int, end: float, noise: float, n: int) -> float:
    """How far an eigenvalue may lie beyond the extreme Ritz value `end`, on the side of `sign`.

    The start vector's weight on an eigenvalue t is at most 1 / sum p_j(t)^2, for the orthonormal
    Lanczos polynomials p_j. And its weight on any one eigenvector is below _RISK^2 / 2n only at
    that risk. This follows van Dorsselaer, Hochstenbach and van der Vorst (SIAM J. Sci. Comput. 22,
    2000). The p_j(t) are proportional to the solution of (t - T) x = e_k.
    """
    if lanczos.is_exhausted:
        return noise
    unit, steps = np.abs(lanczos.alphas + lanczos.betas).max(), len(lanczos.alphas)
    distances, beside = sign * (end - np.array(lanczos.alphas)), np.divide(lanczos.betas, unit)

    def is_excluded(margin: float) -> bool:
        bands, last = [(distances + margin) / unit, beside], np.eye(1, steps, steps - 1)[0]
        x = scipy.linalg.solveh_banded(bands, last, lower=True, check_finite=False)
        return bool(x[0] ** 2 <= _RISK**2 / (2 * n) * (x @ x))

    margins = noise * 1.2 ** np.arange(np.log(1e3 * unit / noise) / np.log(1.2))
    return float(margins[bisect.bisect(margins[:-1], False, key=is_excluded)])


def estimated_ends(
    matrix: Matrix, functions: Sequence[Function], max_work: float, worth: float
) -> Staged[tuple[float, float]]:
    """The extreme Ritz values with margins that keep clear of the functions' real singularities.

    A method that uses them is taken to cost `worth` times as much as the steps that find them.
    A Ritz value below a branch point proves that f(A) does not exist, which is a ValueError.
    """
    step, steps, lanczos = matrix.product_work, FIRST_STEPS, None
    most = min(max_work / step, _MOST_STEPS)
    if steps > most:
        raise Unsuitable(TOO_COSTLY)
    while True:
        yield worth * steps * step
        lanczos = lanczos or _iteration(matrix)
        lanczos.extend(steps)
        steps = int(1.3 * steps)
        late = steps > max(_PATIENCE / step, 600)
        if ends := _with_margins(lanczos, matrix, functions, late, steps > most):
            return ends


def _real_poles(function: Function, low: float) -> list[float]:
    """A callable is tested at 0, where log and negative powers have their poles."""
    if not function.named and low > 0 and np.isinf(function.at(0.0)):
        return [0.0]
    return [complex(pole).real for pole in function.poles if not complex(pole).imag]


def _with_margins(
    lanczos: Lanczos, matrix: Matrix, functions: Sequence[Function], late: bool, last: bool
) -> tuple[float, float] | None:
    """The ends, or None while they cannot be told apart from a singularity."""
    steps = len(lanczos.alphas)
    low, high = ends = lanczos.extremes(steps)
    noise = max((64 * EPS + matrix.precision) * np.abs(ends).max(), 1e-290)
    # Kuczynski and Wozniakowski's bound for a random start, at a risk of 1 in 100.
    margin = (high - low) * (np.log(165 * np.sqrt(matrix.n)) / (2 * steps - 1)) ** 2
    margins = [noise if lanczos.is_exhausted else margin + noise] * 2
    for function in functions:
        _require_definite(function, low, noise)
        for pole in _real_poles(function, low + noise):
            side, gap = (0, low - pole) if pole < high else (1, pole - high)
            if gap < -noise or gap <= noise and function.named:
                return low - margins[0], high + margins[1]  # the expansion will name the pole
            if gap > noise and margins[side] > gap / 2:
                hidden = _hidden_margin(lanczos, 2 * side - 1, ends[side], noise, matrix.n)
                margins[side] = min(margins[side], max(hidden, gap / 2))
            if gap <= noise or margins[side] > gap * (0.9 if last else 0.5):
                drift = abs(ends - lanczos.extremes(steps // 2))[side]
                if gap > noise and not (last or lanczos.is_exhausted or late and drift > gap / 4):
                    return None
                raise NearSingular(
                    f"the spectrum of A comes within {abs(gap):.3g} of the singularity of f = "
                    f"{function.name} at {pole:g}, and may touch it; if it does not, "
                    "pass spectrum=(low, high)"
                )
    bottom = 0.0 if any(function.cut for function in functions) else -np.inf
    return max(low - margins[0], bottom), max(high + margins[1], bottom + noise)


def _require_definite(function: Function, low: float, noise: float) -> None:
    if function.cut and function.poles and abs(low) < noise:
        raise NearSingular(
            f"f = {function.name} is singular at 0, and A is not positive definite, or too "
            f"badly conditioned to tell: its spectrum reaches {low:.6g} or below"
        )
    if function.cut and low < -noise:
        raise ValueError(
            f"f = {function.name} is singular or undefined from 0 down, but A is not positive "
            f"definite: its spectrum reaches {low:.6g} or below"
        )
