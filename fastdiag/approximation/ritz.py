"""An estimated interval around a Hermitian spectrum, where the proven ones are too wide."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.linalg

from fastdiag.core.errors import NearSingular, Unsuitable
from fastdiag.core.limits import EPS
from fastdiag.matrix.base import Matrix
from fastdiag.runtime.prices import price
from fastdiag.scalar.function import Function

FEW_ROWS = 500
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
    """The largest eigenvalue and its error, which is an estimate beyond `FEW_ROWS`."""
    if matrix.n <= FEW_ROWS:
        values = np.linalg.eigvalsh(matrix.csr.toarray())
        return float(values[-1]), float(
            (matrix.n + 16) * EPS * np.abs(values).max() + matrix.defect
        )
    start = np.random.default_rng(0).standard_normal(matrix.n).astype(matrix.dtype) + 1
    alphas, betas, look, tops = [], [], _FIRST_LOOK, [-np.inf] * 2
    for step, (_, alpha, beta) in enumerate(lanczos(matrix.multiply, start), 1):
        alphas.append(alpha)
        betas.append(beta)
        if step == look:
            tops, look = [*tops, _top(alphas, betas)], look + look // 2
            noise = 64 * EPS * np.abs(alphas + betas).max()
            if (doubt := 2 * (tops[-1] - tops[-3])) <= max(accuracy, noise) or look * step_work(
                matrix
            ) > max_work:
                return tops[-1], float(max(doubt, noise) + matrix.defect)
    return _top(alphas, betas), float(64 * EPS * np.abs(alphas + betas).max() + matrix.defect)


def _top(alphas: list[float], betas: list[float]) -> float:
    return float(_extremes(alphas, betas, len(alphas))[1])


def estimated_interval(
    matrix: Matrix, functions: Sequence[Function], max_work: float
) -> tuple[float, float]:
    """Extreme Ritz values with a margin, kept clear of the real singularities of the functions.

    Ritz values lie within the spectrum's hull, so one below a branch point is a ValueError.
    """
    most = min(np.clip(2e10 / step_work(matrix), 600, 20000), max_work / step_work(matrix))
    if not is_affordable(matrix, max_work):
        raise Unsuitable("estimating the spectrum of A would cost too much")
    # The offset favours the smooth vectors at the low end of a Laplacian's spectrum.
    start = np.random.default_rng(0).standard_normal(matrix.n).astype(matrix.dtype) + 1
    alphas, betas, look = [], [], _FIRST_LOOK
    for steps, (_, alpha, beta) in enumerate(lanczos(matrix.multiply, start), 1):
        alphas.append(alpha)
        betas.append(beta)
        if steps < look and beta:
            continue
        look = int(1.3 * steps)
        interval = _with_margins(alphas, betas, matrix, functions, last=look > most)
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
    last: bool,
) -> tuple[float, float] | None:
    """The interval, or None while it cannot be told apart from a singularity."""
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
            settled = drift[side] <= gap * (0.25 if last else 1e-3)
            if gap <= noise or margin > gap / 2 and not settled:
                if not last and gap > noise:
                    return None
                raise NearSingular(
                    f"the spectrum of A comes within {abs(gap):.3g} of the singularity of f = "
                    f"{function.name} at {pole:g}, and may touch it; if it does not, "
                    "pass spectrum=(low, high)"
                )
            margins[side] = min(margins[side], gap / 2)
    bottom = 0.0 if any(function.cut for function in functions) else -np.inf
    return max(low - margins[0], bottom), max(high + margins[1], bottom + noise)
