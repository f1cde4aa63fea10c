"""f(A) b for Hermitian A by two-pass Lanczos: one pass finds f(T) e_1, one adds up the basis.

The second pass repeats the recurrence, so no basis is stored. After k steps from b, with ||b|| = 1,
A V = V T + beta v e_k^T. V is the Lanczos basis, v is its next vector, and T is tridiagonal, with
the Ritz values theta_j. The error of V f(T) e_1 is exactly beta g(A) v, up to sign, where

    g(x) = e_k^T (f(T) - f(x)) (T - x)^-1 e_1.

That holds even after V has lost its orthogonality, and however slow the convergence is. So
||error|| <= beta max |g| over the spectrum. On a proven interval that is a proof in two cases. If
f is *monotone*, in that each high derivative keeps one sign, |g| is largest at an end. If the
Chebyshev series of f has converged, g is a polynomial that samples can bound. Elsewhere the ends of
the spectrum are guessed, and it is an estimate.
"""

from typing import NamedTuple

import numpy as np

from fastdiag.approximation.dense import at_eigenvalues, check_promise, error_of_f
from fastdiag.core import EPS, safety
from fastdiag.krylov import Lanczos, norm
from fastdiag.projection.task import A_RITZ_VALUE, Iterate, Proof, Task, next_test
from fastdiag.scalar.function import Function

# All of these are empirical.
_STALLED = 1000  # times the rounding error: a truncation error below this may be noise itself
# A Ritz value has converged if its distance to a pole changed by no more than this factor since
# half of the steps. An eigenvalue that b hardly sees may then still lie at `_HIDDEN` of it.
_CONVERGED = 0.8
_HIDDEN = 1 / 16
_NAMED_SAMPLES, _CALLABLE_SAMPLES = 256, 4096  # of g; a callable may hide a narrow peak


class _Ritz(NamedTuple):
    """The eigendecomposition of T, as far as the error needs it.

    Attributes
    ----------
    nodes, values
        The Ritz values in rising order, and f at them.
    first, last
        The first and the last component of each eigenvector.
    noise
        The backward error: the size of the change to A that stands for rounding.
    """

    nodes: np.ndarray
    values: np.ndarray
    first: np.ndarray
    last: np.ndarray
    noise: float


def product(task: Task, vector: np.ndarray) -> tuple[np.ndarray, Iterate, int]:
    """f(A) times a vector of norm 1, the last iterate, and the number of products with A."""
    iterate, steps = _first_pass(task, vector)
    total = np.zeros(len(vector), np.result_type(vector, iterate.coordinates))
    second = Lanczos(task.matrix.multiply, vector)
    for coordinate in iterate.coordinates:
        total += coordinate * second.step()
    return total, iterate, steps + len(iterate.coordinates)


def _first_pass(task: Task, vector: np.ndarray) -> tuple[Iterate, int]:
    """The final iterate, and the number of steps that were taken to find it."""
    lanczos, steps, best = Lanczos(task.matrix.multiply, vector), 4, None
    while True:
        steps = lanczos.extend(next_test(steps, task.max_steps))
        try:
            iterate = _iterate(task, lanczos, steps)
        except ValueError:
            if lanczos.is_exhausted or steps == 1:
                raise
            # In a gap of the spectrum a Ritz value may hit a pole, but not twice in a row.
            iterate = _iterate(task, lanczos, steps - 1)
        if lanczos.is_exhausted or steps == task.max_steps or iterate.is_final(task):
            return iterate, steps
        best = iterate if best is None or not best.error < iterate.error else best
        if (task.relative or task.absolute) and _has_stagnated(best, iterate):
            return best._replace(truncation=0.0, rounding=best.error), steps


def _has_stagnated(best: Iterate, last: Iterate) -> bool:
    """Whether half as many steps again have not improved on a `best` iterate near rounding level.

    The estimate of the truncation error has a rounding error of its own, which no step reduces.
    """
    stalled = len(last.coordinates) >= 1.5 * len(best.coordinates)
    return stalled and best.truncation < _STALLED * best.rounding < np.inf


def _iterate(task: Task, lanczos: Lanczos, steps: int) -> Iterate:
    """The iterate after so many steps, with its error.

    The error is estimated first. At the last step it is replaced by a bound, if the task has a
    proof and the bound's rounding term, which more steps would not lower, is small enough.
    """
    (nodes, vectors), betas = lanczos.eigenpairs(steps), np.array(lanczos.betas[:steps])
    # `precision` is the relative error of inexact products with A, and `defect` is the norm of a
    # perturbation of A that bounds must allow for.
    noise = max(np.abs(nodes).max(), betas[-1]) * (8 * EPS + task.matrix.precision)
    noise = max(noise + task.matrix.defect, 1e-300)
    check_promise(task.promise, nodes, noise)
    values = at_eigenvalues(task.function, nodes, 8 * noise, A_RITZ_VALUE)
    ritz = _Ritz(nodes, values, vectors[0], vectors[-1], noise)
    with np.errstate(all="ignore"):
        weights = values * ritz.first
        coordinates = vectors @ weights.real
        if weights.imag.any():
            coordinates = coordinates + 1j * (vectors @ weights.imag)
        truncation = _truncation_estimate(task, ritz, lanczos, betas)
        if truncation is None:  # more steps would show no more of f
            return Iterate(coordinates, 0.0, np.inf)
        estimate = Iterate(coordinates, truncation, _rounding_estimate(task.function, ritz))
        if task.proof is None or not (estimate.is_final(task) or len(betas) == task.max_steps):
            return estimate
        bound = Iterate(coordinates, *_bounds(task, task.proof, ritz, betas), proven=True)
        attainable = bound.rounding <= (task.goal(coordinates) / 2 or bound.truncation) < np.inf
        return bound if attainable else estimate


def _bounds(task: Task, proof: Proof, ritz: _Ritz, betas: np.ndarray) -> tuple[float, float]:
    """Bounds on the truncation error and on the rounding error, from the proven interval.

    The first is beta max |g|, sampled at Chebyshev points, twice as many as the degree of f's
    series. For the second, rounding adds some F to A V, whose column j enters the error as v does,
    with e_j in the place of e_k in g. By the Cauchy-Schwarz inequality that adds at most

        ||F||_F max_x ||(f(T) - f(x)) (T - x)^-1 e_1||  <=  sqrt(k) `column_error` `slope`.

    Here `column_error` bounds the norm of a column of F, and `slope` is the maximum over x.
    `evaluation` is the rounding in f(T) e_1. The safety factor covers peaks between the samples.
    The `surrogate` is a stored matrix with the Gershgorin bounds of A.
    """
    count, steps, stored = max(2 * proof.degree, 16), len(betas), task.matrix.surrogate
    graded = np.pi * 0.25 ** np.arange(2, 14)  # beside a Ritz value at an end, g is noise
    angles = np.concatenate([np.linspace(0, np.pi, count + 1), graded, np.pi - graded])
    points = proof.interval.boundary(angles)
    slope = 0.0
    for x in np.array_split(points, len(points) // 256 + 1):
        rises = np.abs(ritz.values - task.function(x)[:, None]) * ritz.first
        slopes = rises / np.maximum(np.abs(ritz.nodes - x[:, None]), ritz.noise)
        slope = max(slope, float(np.hypot.reduce(slopes, axis=1).max()))
    norm_of_a = max(map(abs, stored.survey.gershgorin))
    column_error = (stored.survey.longest_row + 16) * EPS * norm_of_a + task.matrix.defect
    evaluation = (steps + 8) * EPS * np.abs(ritz.values) + error_of_f(task.function, *ritz[:2], 0.0)
    rounding = slope * np.sqrt(steps) * column_error + evaluation.max()
    truncation = _largest_g(task.function, ritz, betas, points) if betas[-1] else 0.0
    return safety.LANCZOS * truncation, safety.LANCZOS * rounding


def _truncation_estimate(
    task: Task, ritz: _Ritz, lanczos: Lanczos, betas: np.ndarray
) -> float | None:
    """An estimate of the truncation error: beta max |g| over where the spectrum is likely to be.

    It is None if f is a callable that has one value at all samples, so that nothing can be told.
    """
    nodes, half = ritz.nodes, (len(betas) + 1) // 2
    if not betas[-1] or len(nodes) == 1:
        return np.inf if betas[-1] else 0.0
    earlier, width = lanczos.eigenpairs(half)[0], nodes[-1] - nodes[0]
    # Extreme Ritz values converge like 1 / k^2 or faster, so they move less than they just did.
    # But an iterate without a correct digit may not have seen the end of the spectrum that matters.
    for margin in np.abs(nodes[[0, -1]] - earlier[[0, -1]]) + 1e-6 * width, width + betas[-1]:
        points = _sample_points(task, ritz, earlier, margin)
        error = safety.LANCZOS * _largest_g(task.function, ritz, betas, points)
        flat = not task.function.named and (task.function(points) == ritz.values[0]).all()
        if not flat and error < norm(ritz.values * ritz.first) / 10:
            break
    return None if flat else error


def _sample_points(task: Task, ritz: _Ritz, earlier: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """The points at which to sample g: wherever A may have eigenvalues.

    An unknown end of the spectrum is put `margin` beyond the Ritz values. The points keep a
    distance from each real pole of f. `earlier` holds the Ritz values after half of the steps.
    """
    nodes = ritz.nodes
    guessed = nodes[[0, -1]] + np.array([-1, 1]) * margin
    ends = np.where(np.isfinite(task.interval), task.interval, guessed)
    outward = np.outer(ends - nodes[[0, -1]], 0.5 ** np.arange(12)) + nodes[[0, -1], None]
    count = _NAMED_SAMPLES if task.function.named else _CALLABLE_SAMPLES
    inner = np.linspace(ends[0], ends[1], count)
    points = np.concatenate([outward.ravel(), inner, (nodes[1:] + nodes[:-1]) / 2])
    for singular in map(complex, task.function.singular_points()):
        if singular.imag or np.isfinite(task.function(singular.real)):
            points = np.append(points, singular.real)
            continue
        gap, before = (np.abs(theta - singular.real).min() for theta in (nodes, earlier))
        converged = len(nodes) > 4 and _CONVERGED * before <= gap <= before / _CONVERGED
        closest = max(_HIDDEN * gap, ritz.noise) if converged else ritz.noise
        points = points[np.abs(points - singular.real) > closest]
        points = np.append(points, [singular.real - closest, singular.real + closest])
    return np.clip(points, *task.interval)


def _largest_g(function: Function, ritz: _Ritz, betas: np.ndarray, points: np.ndarray) -> float:
    """The maximum of beta |g(x)| over the points, without those within noise of a Ritz value.

    In the eigenpairs of T, g(x) = sum_j first_j last_j (f(theta_j) - f(x)) / (theta_j - x).
    """
    samples = function(points)
    if np.isinf(samples).any():
        return np.inf
    points, samples = points[~np.isnan(samples)], samples[~np.isnan(samples)]
    weights, largest = ritz.first * ritz.last, 0.0
    for start in range(0, len(points), 256):
        x, at_x = points[start : start + 256], samples[start : start + 256]
        distances = ritz.nodes - x[:, None]
        by_sum = betas[-1] * np.abs(((ritz.values - at_x[:, None]) / distances) @ weights)
        # Close to a Ritz value the divided difference is noise, and its neighbours tell more.
        by_sum -= 4 * EPS * betas[-1] * np.abs(at_x) * (np.abs(weights / distances)).sum(axis=1)
        # Where f(x) is huge that sum cancels. The factor of f(x) is then taken as a product:
        # beta |e_k^T (T - x)^-1 e_1| = prod beta_j / prod |theta_j - x|.
        decay = np.log(betas).sum() - np.log(np.abs(distances)).sum(axis=1)
        by_product = np.exp(np.log(np.abs(at_x)) + decay)
        by_product += betas[-1] * np.abs((ritz.values / distances) @ weights)
        g = np.where(np.abs(at_x) > 10 * np.abs(ritz.values).max(), by_product, by_sum)
        largest = max(largest, g.max(where=np.abs(distances).min(axis=1) > ritz.noise, initial=0))
    return float(largest)


def _rounding_estimate(function: Function, ritz: _Ritz) -> float:
    """An estimate of the rounding error: the effect on f(T) e_1 of a perturbation of size `noise`.

    The perturbation may move the Ritz values, or couple one of them to the others, which acts
    through the divided differences of f. Coupling is tried at the five nodes where f is steepest.
    The last term is the rounding in forming f(T) e_1.
    """
    nodes, values = ritz.nodes, ritz.values
    moves = error_of_f(function, nodes, values, ritz.noise)
    largest = norm(moves * ritz.first)
    jumps = np.abs(np.diff(values)) / np.maximum(np.diff(nodes), ritz.noise)
    for steep in (*np.argsort(moves)[-4:], *np.argsort(jumps)[-1:]):
        distances = np.maximum(np.abs(nodes - nodes[steep]), ritz.noise)
        coupled = np.abs(values - values[steep]) * (ritz.noise / distances)
        largest = max(largest, norm(coupled * ritz.first))
    return largest + 4 * EPS * np.sqrt(len(nodes) + 4) * np.abs(values).max()
