"""An estimated interval around a Hermitian spectrum, where the proven ones are too wide."""

import bisect
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.linalg

from fastdiag.core.errors import NearSingular, Unsuitable
from fastdiag.core.limits import EPS
from fastdiag.matrix.base import Matrix
from fastdiag.runtime.prices import price
from fastdiag.scalar.function import Function

FEW_ROWS = 500
_RISK = 1e-4  # that the start vector is too nearly orthogonal to an extreme eigenvector
_MOST_STEPS = 20_000
_FIRST_LOOK = 60  # steps, after which the margin below is about 1% of the width


def lanczos(
    multiply: Callable[[np.ndarray], np.ndarray], vector: np.ndarray
) -> Iterator[tuple[np.ndarray, float, float]]:
    """Yield each Lanczos vector with its alpha and beta. A beta of 0 ends an invariant subspace."""
    previous, current = np.zeros_like(vector), vector / np.linalg.norm(vector)
    beta = size = 0.0
    while True:
        image = multiply(current)
        image -= beta * previous
        alpha = float(np.vdot(current, image).real)
        image -= alpha * current
        size = max(size, abs(alpha) + beta)
        beta = float(scipy.linalg.norm(image.ravel(), check_finite=False))
        if beta <= 8 * EPS * size and is_noise(image, size, [previous, current]):
            yield current, alpha, 0.0
            return
        yield current, alpha, beta
        image /= beta
        previous, current = current, image


def is_noise(rest: np.ndarray, size: float, basis: Sequence[np.ndarray] | np.ndarray) -> bool:
    """Whether a tiny rest lies where the basis does. That of a penalty row leads elsewhere."""
    return bool((np.abs(rest) <= 1e-8 * size * np.abs(basis).sum(axis=0)).all())


def step_work(matrix: Matrix) -> float:
    """The price of one step of `lanczos`."""
    return price(streamed=12 * matrix.nnz + 60 * matrix.n, calls=10)


def is_affordable(matrix: Matrix, max_work: float) -> bool:
    return _FIRST_LOOK * step_work(matrix) <= max_work


def largest(matrix: Matrix, accuracy: float, max_work: float) -> tuple[float, float]:
    """The largest eigenvalue and its error, which beyond `FEW_ROWS` is `_unseen_margin`."""
    if matrix.n <= FEW_ROWS:
        values = np.linalg.eigvalsh(matrix.csr.toarray())
        rounding = (matrix.n + 16) * EPS * np.abs(values).max()
        return float(values[-1]), float(rounding + matrix.defect)
    alphas, betas, look = [], [], _FIRST_LOOK
    for step, (_, alpha, beta) in enumerate(lanczos(matrix.multiply, _start(matrix)), 1):
        alphas.append(alpha)
        betas.append(beta)
        if step < look and beta:
            continue
        top, look = float(_extremes(alphas, betas, step)[1]), look + look // 4
        noise = 64 * EPS * np.abs(alphas + betas).max()
        margin = _unseen_margin(alphas, betas, top, noise, matrix.n)
        margin = min(margin, matrix.surrogate.survey.gershgorin[1] - top)
        if margin <= max(accuracy, 2 * noise) or look * step_work(matrix) > max_work:
            break
    return top, float(max(margin, noise) + matrix.defect)


def _start(matrix: Matrix) -> np.ndarray:
    """Normal entries of mean 1, which favours the smooth vectors of a Laplacian or a graph."""
    return np.random.default_rng(0).standard_normal(matrix.n).astype(matrix.dtype) + 1


def _unseen_margin(
    alphas: Sequence[float], betas: Sequence[float], top: float, noise: float, n: int
) -> float:
    """How far above the largest Ritz value `top` an eigenvalue may lie, at the risk `_RISK`.

    The start vector's weight on an eigenvalue t is at most 1 / sum p_j(t)^2, for the orthonormal
    Lanczos polynomials p_j. And its weight on any one eigenvector is below _RISK^2 / 2n only at
    that risk. This follows van Dorsselaer, Hochstenbach and van der Vorst (SIAM J. Sci. Comput. 22,
    2000). The p_j(t) are proportional to the solution of (t - T) x = e_k.
    """
    if not betas[-1]:
        return noise
    unit = max(np.abs(alphas).max(), max(betas))
    bands, last = np.array([betas, alphas]) / -unit, np.eye(1, len(alphas), len(alphas) - 1)[0]

    def is_excluded(margin: float) -> bool:
        shifted = [bands[1] + (top + margin) / unit, bands[0]]
        x = scipy.linalg.solveh_banded(shifted, last, lower=True, check_finite=False)
        return bool(x[0] ** 2 <= _RISK**2 / (2 * n) * (x @ x))

    margins = noise * 1.2 ** np.arange(np.log(1e3 * unit / noise) / np.log(1.2))
    return float(margins[bisect.bisect(margins[:-1], False, key=is_excluded)])


def estimated_interval(
    matrix: Matrix, functions: Sequence[Function], max_work: float
) -> tuple[float, float]:
    """Extreme Ritz values with a margin, kept clear of the real singularities of the functions.

    Ritz values lie within the spectrum's hull, so one below a branch point is a ValueError.
    """
    most = min(np.clip(2e10 / step_work(matrix), 600, _MOST_STEPS), max_work / step_work(matrix))
    if not is_affordable(matrix, max_work):
        raise Unsuitable("estimating the spectrum of A would cost too much")
    alphas, betas, look = [], [], _FIRST_LOOK
    for steps, (_, alpha, beta) in enumerate(lanczos(matrix.multiply, _start(matrix)), 1):
        alphas.append(alpha)
        betas.append(beta)
        if steps < look and beta:
            continue
        look = int(1.3 * steps)
        limits = look > most, look > min(max_work / step_work(matrix), _MOST_STEPS)
        interval = _with_margins(alphas, betas, matrix, functions, *limits)
        if interval:
            return interval
    raise AssertionError("an invariant subspace always gives an interval")


def _extremes(alphas: list[float], betas: list[float], steps: int) -> np.ndarray:
    if steps <= 1:
        return np.array([alphas[0]] * 2)
    unit = max(map(abs, alphas + betas))  # bisection squares the entries
    diagonal, beside = np.divide(alphas[:steps], unit), np.divide(betas[: steps - 1], unit)
    return unit * np.concatenate(
        [
            scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(end, end))
            for end in (0, steps - 1)
        ]
    )


def _real_poles(function: Function, low: float) -> list[float]:
    """A callable is looked at in 0, where log and negative powers have theirs."""
    if not function.named and low > 0 and np.isinf(function.at(0.0)):
        return [0.0]
    return [complex(pole).real for pole in function.poles if not complex(pole).imag]


def _with_margins(
    alphas: list[float],
    betas: list[float],
    matrix: Matrix,
    functions: Sequence[Function],
    late: bool,
    last: bool,
) -> tuple[float, float] | None:
    """The interval, or None while it cannot be told apart from a singularity.

    Once it is `late`, only a Ritz value that has settled is worth more steps.
    """
    steps = len(alphas)
    low, high = ends = _extremes(alphas, betas, steps)
    noise = max((64 * EPS + matrix.precision) * np.abs(ends).max(), 1e-290)
    # Kuczynski and Wozniakowski's bound for a random start, at a risk of 1 in 100.
    margin = (high - low) * (np.log(165 * np.sqrt(matrix.n)) / (2 * steps - 1)) ** 2
    drift = np.abs(ends - _extremes(alphas, betas, steps // 2))
    if not betas[-1]:
        margin, drift = 0.0, np.zeros(2)
    margins = [margin + noise] * 2
    for function in functions:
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
        for pole in _real_poles(function, low + noise):
            side, gap = (0, low - pole) if pole < high else (1, pole - high)
            if gap < -noise or gap <= noise and function.named:
                return low - margins[0], high + margins[1]  # the expansion names the pole
            if gap > noise and margins[side] > gap / 2:
                signed = alphas if side else np.negative(alphas)
                unseen = _unseen_margin(
                    list(signed), betas, high if side else -low, noise, matrix.n
                )
                margins[side] = min(margins[side], max(unseen, gap / 2))
            if gap <= noise or margins[side] > gap * (0.9 if last else 0.5):
                if gap > noise and not last and not (late and drift[side] > gap / 4):
                    return None
                raise NearSingular(
                    f"the spectrum of A comes within {abs(gap):.3g} of the singularity of f = "
                    f"{function.name} at {pole:g}, and may touch it; if it does not, "
                    "pass spectrum=(low, high)"
                )
    bottom = 0.0 if any(function.cut for function in functions) else -np.inf
    return max(low - margins[0], bottom), max(high + margins[1], bottom + noise)
