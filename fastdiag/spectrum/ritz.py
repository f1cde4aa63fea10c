"""The extreme eigenvalues of a Hermitian matrix by Lanczos, with probabilistic margins.

Ritz values lie between the extreme eigenvalues, and may stagnate for many steps at an eigenvalue
that is not extreme. So no margin rests on how little they have moved. Each follows from the
probability that a random start vector is nearly orthogonal to the extreme eigenvector: a priori by
Kuczynski and Wozniakowski (1992), or a posteriori from the Lanczos polynomials.

A *margin* is the distance by which an extreme Ritz value is moved outward. The matrix's `defect`,
the norm of a perturbation made on input, is added to the error of `largest_eigenvalue`.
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

TOO_COSTLY = "estimating the spectrum of A would cost too much"
_RISK = 1e-4  # the accepted probability that `_posterior_margin` is too small
# The rest are tuned.
FEW_ROWS = 500  # up to this order, LAPACK finds the largest eigenvalue
FIRST_STEPS = 60  # after this many, the a priori margin is about 1% of the spectrum's width
_MAX_STEPS = 20_000
_LONG_RUN_WORK = 2e10  # beyond this work, the iteration goes on only if the Ritz value has settled


def _iteration(matrix: Matrix) -> Lanczos:
    """Lanczos from normal entries of mean 1, which favour the smooth vectors of a Laplacian."""
    matrix.memory.require("estimating the spectrum of A", 5.0 * matrix.dtype.itemsize * matrix.n)
    start = fixed_generator().standard_normal(matrix.n).astype(matrix.dtype) + 1
    return Lanczos(matrix.multiply, start)


def largest_eigenvalue(matrix: Matrix, accuracy: float, max_work: float) -> tuple[float, float]:
    """The largest eigenvalue of A, and its error.

    Up to `FEW_ROWS` rows the error is LAPACK's backward error, (n + 16) eps ||A||. Beyond, it is
    the smaller of `_posterior_margin` and the distance to Gershgorin's bound, and Lanczos runs
    until that meets `accuracy`, or reaches rounding level or `max_work`.
    """
    if matrix.n <= FEW_ROWS:
        values = np.linalg.eigvalsh(matrix.csr.toarray())
        rounding = (matrix.n + 16) * EPS * np.abs(values).max()
        return float(values[-1]), float(rounding + matrix.defect)
    lanczos, steps = _iteration(matrix), FIRST_STEPS
    while True:
        top, steps = lanczos.extremes(lanczos.extend(steps))[1], steps + steps // 4
        noise = max(64 * EPS * np.abs(lanczos.alphas + lanczos.betas).max(), 1e-290)
        margin = _posterior_margin(lanczos, 1, top, noise, matrix.n)
        margin = min(margin, matrix.surrogate.survey.gershgorin[1] - top)
        if margin <= max(accuracy, 2 * noise) or steps * matrix.product_work > max_work:
            return float(top), float(max(margin, noise) + matrix.defect)


def _posterior_margin(lanczos: Lanczos, sign: int, end: float, noise: float, n: int) -> float:
    """How far an eigenvalue may lie above (`sign` = 1) or below (-1) the extreme Ritz value `end`.

    Let v be the unit start vector, T the tridiagonal matrix after k steps, p_j the orthonormal
    Lanczos polynomials, and (t, u) an eigenpair. The Christoffel function bounds the weight of t:

        |u^H v|^2 <= 1 / sum_j p_j(t)^2 = x_0^2 / ||x||^2,  where (tI - T) x = e_k.

    Before it is normalised, v has a squared norm of about 2n, so |u^H v|^2 < _RISK^2 / (2n) has a
    probability of at most about _RISK. The bound falls as t moves away from the Ritz values, and
    bisection on a geometric grid from `noise` finds the least margin at which it is that small.
    This follows van Dorsselaer, Hochstenbach and van der Vorst (SIAM J. Sci. Comput. 22, 2000).
    """
    if lanczos.is_exhausted:
        return noise
    scale, steps = np.abs(lanczos.alphas + lanczos.betas).max(), len(lanczos.alphas)
    distances = sign * (end - np.array(lanczos.alphas))
    off_diagonal = np.divide(lanczos.betas, scale)

    def is_excluded(margin: float) -> bool:
        bands, last = [(distances + margin) / scale, off_diagonal], np.eye(1, steps, steps - 1)[0]
        x = scipy.linalg.solveh_banded(bands, last, lower=True, check_finite=False)
        return bool(x[0] ** 2 <= _RISK**2 / (2 * n) * (x @ x))

    margins = noise * 1.2 ** np.arange(np.log(1e3 * scale / noise) / np.log(1.2))
    return float(margins[bisect.bisect(margins[:-1], False, key=is_excluded)])


def estimated_ends(
    matrix: Matrix, functions: Sequence[Function], max_work: float, work_ratio: float
) -> Staged[tuple[float, float]]:
    """The extreme Ritz values, widened by margins that avoid the functions' real singularities.

    Before each round it yields the work of a method that uses them, which is taken to be
    `work_ratio` times that of the steps so far and in that round. Raises `Unsuitable` if even the
    first steps exceed `max_work`, and `NearSingular` if the spectrum cannot be separated from a
    pole. A Ritz value below a branch point proves that f(A) does not exist, which is a ValueError.
    """
    step_work, steps, lanczos = matrix.product_work, FIRST_STEPS, None
    max_steps = min(max_work / step_work, _MAX_STEPS)
    if steps > max_steps:
        raise Unsuitable(TOO_COSTLY)
    while True:
        yield work_ratio * steps * step_work
        lanczos = lanczos or _iteration(matrix)
        lanczos.extend(steps)
        steps = int(1.3 * steps)
        is_long = steps > max(_LONG_RUN_WORK / step_work, 600)
        if ends := _with_margins(lanczos, matrix, functions, is_long, steps > max_steps):
            return ends


def _real_poles(function: Function, low: float) -> list[float]:
    """The real poles of f. If `low` > 0, a callable is tested for one at 0, as log has."""
    if not function.named and low > 0 and np.isinf(function.at(0.0)):
        return [0.0]
    return [complex(pole).real for pole in function.poles if not complex(pole).imag]


def _with_margins(
    lanczos: Lanczos, matrix: Matrix, functions: Sequence[Function], is_long: bool, is_last: bool
) -> tuple[float, float] | None:
    """The widened extreme Ritz values, or None if more steps may separate them from a pole.

    Kuczynski and Wozniakowski bound the error of an extreme Ritz value after k steps:

        P(error > e * width of the spectrum) <= 1.648 sqrt(n) exp(-(2k - 1) sqrt(e)).

    The margin takes the e for which that is 1%, and the width of the Ritz values. Near a pole it
    must fit into half of the gap between the pole and the Ritz value, and `_posterior_margin` may
    shrink it to that. In the round that `is_last`, 90% of the gap will do. A run that `is_long`
    gives up if the Ritz value has moved by more than a quarter of the gap in the latter half of the
    steps.
    """
    steps = len(lanczos.alphas)
    low, high = ends = lanczos.extremes(steps)
    noise = max((64 * EPS + matrix.precision) * np.abs(ends).max(), 1e-290)
    margin = (high - low) * (np.log(165 * np.sqrt(matrix.n)) / (2 * steps - 1)) ** 2
    margins = [noise if lanczos.is_exhausted else margin + noise] * 2
    for function in functions:
        _require_definite(function, low, noise)
        for pole in _real_poles(function, low + noise):
            side, gap = (0, low - pole) if pole < high else (1, pole - high)
            if gap < -noise or gap <= noise and function.named:
                return low - margins[0], high + margins[1]  # the expansion will name the pole
            if gap > noise and margins[side] > gap / 2:
                posterior = _posterior_margin(lanczos, 2 * side - 1, ends[side], noise, matrix.n)
                margins[side] = min(margins[side], max(posterior, gap / 2))
            if gap <= noise or margins[side] > gap * (0.9 if is_last else 0.5):
                drift = abs(ends - lanczos.extremes(steps // 2))[side]
                gives_up = is_last or lanczos.is_exhausted or is_long and drift > gap / 4
                if gap > noise and not gives_up:
                    return None
                raise NearSingular(
                    f"the spectrum of A comes within {abs(gap):.3g} of the singularity of f = "
                    f"{function.name} at {pole:g}, and may touch it; if it does not, "
                    "pass spectrum=(low, high)"
                )
    bottom = 0.0 if any(function.cut for function in functions) else -np.inf
    return max(low - margins[0], bottom), max(high + margins[1], bottom + noise)


def _require_definite(function: Function, low: float, noise: float) -> None:
    """Raise if the Ritz value `low` is on f's branch cut, or within `noise` of a pole at 0."""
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
