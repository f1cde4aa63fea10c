"""f(A) b for Hermitian A in two Lanczos passes: one finds the coordinates, one adds up the basis.

With A V = V T + beta v e_k^T, the error of V f(T) e_1 is exactly beta g(A) v, where
g(x) = e_k^T (f(T) - f(x)) (T - x)^-1 e_1. That holds even after V has lost its orthogonality,
and however slow the convergence is. So the largest |g| on the spectrum bounds the error. On a
proven interval that is a proof: for a monotone f, |g| is largest at an end, and for a resolved one
g is a polynomial that samples can bound. Elsewhere the ends are guessed, and it is an estimate.
"""

from typing import NamedTuple

import numpy as np

from fastdiag.approximation.dense import at_eigenvalues, check_promise, play
from fastdiag.core import EPS, safety
from fastdiag.krylov import Lanczos, norm
from fastdiag.projection.task import A_RITZ_VALUE, Iterate, Proof, Task, next_look
from fastdiag.scalar.function import Function

# All of these are empirical.
_STALLED = 1000  # roundings
_SETTLED = 0.8  # of its distance to a pole, that a Ritz value has kept since half of the steps
_HIDDEN = 1 / 16  # of that distance, where an eigenvalue that b hardly sees may still lie
_SAMPLES = {True: 256, False: 4096}  # of g; a callable may hide a narrow peak


class _Ritz(NamedTuple):
    """The eigenvalues of T, f at them, and the first and last entries of its eigenvectors."""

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
    lanczos, steps, best = Lanczos(task.matrix.multiply, vector), 4, None
    while True:
        steps = lanczos.extend(next_look(steps, task.most))
        try:
            iterate = _judged(task, lanczos, steps)
        except ValueError:
            if lanczos.is_exhausted or steps == 1:
                raise
            # In a gap of the spectrum a Ritz value may hit a pole, but not twice in a row.
            iterate = _judged(task, lanczos, steps - 1)
        if lanczos.is_exhausted or steps == task.most or iterate.is_final(task):
            return iterate, steps
        best = iterate if best is None or not best.error < iterate.error else best
        if (task.relative or task.absolute) and _is_noise(best, iterate):
            return best._replace(truncation=0.0, rounding=best.error), steps


def _is_noise(best: Iterate, last: Iterate) -> bool:
    """The estimate of the truncation has a rounding of its own, below which no step takes it."""
    stalled = len(last.coordinates) >= 1.5 * len(best.coordinates)
    return stalled and best.truncation < _STALLED * best.rounding < np.inf


def _judged(task: Task, lanczos: Lanczos, steps: int) -> Iterate:
    (nodes, vectors), betas = lanczos.eigenpairs(steps), np.array(lanczos.betas[:steps])
    noise = max(np.abs(nodes).max(), betas[-1]) * (8 * EPS + task.matrix.precision)
    noise = max(noise + task.matrix.defect, 1e-300)
    check_promise(task.promise, nodes, noise)
    values = at_eigenvalues(task.function, nodes, 8 * noise, A_RITZ_VALUE)
    pairs = _Ritz(nodes, values, vectors[0], vectors[-1], noise)
    with np.errstate(all="ignore"):
        weights = values * pairs.first
        coordinates = vectors @ weights.real
        if weights.imag.any():
            coordinates = coordinates + 1j * (vectors @ weights.imag)
        truncation = _truncation(task, pairs, lanczos, betas)
        if truncation is None:  # more steps would show no more of f
            return Iterate(coordinates, 0.0, np.inf)
        estimate = Iterate(coordinates, truncation, _rounding(task.function, pairs))
        if task.proof is None or not (estimate.is_final(task) or len(betas) == task.most):
            return estimate
        bound = Iterate(coordinates, *_bounds(task, task.proof, pairs, betas), proven=True)
        within_reach = bound.rounding <= (task.goal(coordinates) / 2 or bound.truncation) < np.inf
        return bound if within_reach else estimate


def _bounds(task: Task, proof: Proof, pairs: _Ritz, betas: np.ndarray) -> tuple[float, float]:
    """Of truncation and of rounding.

    Rounding adds some F to A V, whose column j enters the error as g does, with e_j in the place
    of e_k. Cauchy and Schwarz part the norm of F from the divided differences of f.
    """
    count, steps, stored = max(2 * proof.degree, 16), len(betas), task.matrix.surrogate
    graded = np.pi * 0.25 ** np.arange(2, 14)  # beside a Ritz value at an end, g is noise
    angles = np.concatenate([np.linspace(0, np.pi, count + 1), graded, np.pi - graded])
    points = proof.interval.boundary(angles)
    slope = 0.0
    for some in np.array_split(points, len(points) // 256 + 1):
        rises = np.abs(pairs.values - task.function(some)[:, None]) * pairs.first
        slopes = rises / np.maximum(np.abs(pairs.nodes - some[:, None]), pairs.noise)
        slope = max(slope, float(np.hypot.reduce(slopes, axis=1).max()))
    size = max(map(abs, stored.survey.gershgorin))
    column = (stored.survey.longest_row + 16) * EPS * size + task.matrix.defect
    own = (steps + 8) * EPS * np.abs(pairs.values) + play(task.function, *pairs[:2], 0.0)
    truncation = _largest_g(task.function, pairs, betas, points) if betas[-1] else 0.0
    return safety.LANCZOS * truncation, safety.LANCZOS * (
        slope * np.sqrt(steps) * column + own.max()
    )


def _truncation(task: Task, pairs: _Ritz, lanczos: Lanczos, betas: np.ndarray) -> float | None:
    """None if a callable is the same at all samples, near and far."""
    nodes, half = pairs.nodes, (len(betas) + 1) // 2
    if not betas[-1] or len(nodes) == 1:
        return np.inf if betas[-1] else 0.0
    earlier, width = lanczos.eigenpairs(half)[0], nodes[-1] - nodes[0]
    # Extreme Ritz values converge like 1 / k^2 or faster, so they move less than they just did.
    # But an iterate without a correct digit may not have seen the end of the spectrum that matters.
    for margin in np.abs(nodes[[0, -1]] - earlier[[0, -1]]) + 1e-6 * width, width + betas[-1]:
        points = _points(task, pairs, earlier, margin)
        error = safety.LANCZOS * _largest_g(task.function, pairs, betas, points)
        flat = not task.function.named and (task.function(points) == pairs.values[0]).all()
        if not flat and error < norm(pairs.values * pairs.first) / 10:
            break
    return None if flat else error


def _points(task: Task, pairs: _Ritz, earlier: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """Where A may have eigenvalues. `earlier` holds the Ritz values after half of the steps."""
    nodes = pairs.nodes
    guessed = nodes[[0, -1]] + np.array([-1, 1]) * margin
    ends = np.where(np.isfinite(task.interval), task.interval, guessed)
    outward = np.outer(ends - nodes[[0, -1]], 0.5 ** np.arange(12)) + nodes[[0, -1], None]
    inner = np.linspace(ends[0], ends[1], _SAMPLES[task.function.named])
    points = np.concatenate([outward.ravel(), inner, (nodes[1:] + nodes[:-1]) / 2])
    for singular in map(complex, task.function.singular_points()):
        if singular.imag or np.isfinite(task.function(singular.real)):
            points = np.append(points, singular.real)
            continue
        gap, before = (np.abs(some - singular.real).min() for some in (nodes, earlier))
        settled = len(nodes) > 4 and _SETTLED * before <= gap <= before / _SETTLED
        closest = max(_HIDDEN * gap * settled, pairs.noise)
        points = points[np.abs(points - singular.real) > closest]
        points = np.append(points, [singular.real - closest, singular.real + closest])
    return np.clip(points, *task.interval)


def _largest_g(function: Function, pairs: _Ritz, betas: np.ndarray, points: np.ndarray) -> float:
    """beta max |g|."""
    samples = function(points)
    if np.isinf(samples).any():
        return np.inf
    points, samples = points[~np.isnan(samples)], samples[~np.isnan(samples)]
    weights, largest = pairs.first * pairs.last, 0.0
    for start in range(0, len(points), 256):
        x, at_x = points[start : start + 256], samples[start : start + 256]
        distances = pairs.nodes - x[:, None]
        inside = betas[-1] * np.abs(((pairs.values - at_x[:, None]) / distances) @ weights)
        # Close to a Ritz value the divided difference is noise, and its neighbours tell more.
        inside -= 4 * EPS * betas[-1] * np.abs(at_x) * (np.abs(weights / distances)).sum(axis=1)
        # Where f(x) is huge that sum cancels. Its factor of f(x) is then better had as a product.
        decay = np.log(betas).sum() - np.log(np.abs(distances)).sum(axis=1)
        outside = np.exp(np.log(np.abs(at_x)) + decay)
        outside += betas[-1] * np.abs((pairs.values / distances) @ weights)
        g = np.where(np.abs(at_x) > 10 * np.abs(pairs.values).max(), outside, inside)
        largest = max(largest, g.max(where=np.abs(distances).min(axis=1) > pairs.noise, initial=0))
    return float(largest)


def _rounding(function: Function, pairs: _Ritz) -> float:
    """The effect of a change to A of the size of `noise`, where f is steepest and elsewhere."""
    nodes, values = pairs.nodes, pairs.values
    moves = play(function, nodes, values, pairs.noise)
    largest = norm(moves * pairs.first)
    jumps = np.abs(np.diff(values)) / np.maximum(np.diff(nodes), pairs.noise)
    for steep in (*np.argsort(moves)[-4:], *np.argsort(jumps)[-1:]):
        distances = np.maximum(np.abs(nodes - nodes[steep]), pairs.noise)
        coupled = np.abs(values - values[steep]) * (pairs.noise / distances)
        largest = max(largest, norm(coupled * pairs.first))
    return largest + 4 * EPS * np.sqrt(len(nodes) + 4) * np.abs(values).max()
