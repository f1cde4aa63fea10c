"""f(A) b for any A by Arnoldi's method, with the whole basis in memory.

After k steps from b, with ||b|| = 1, A V = V H + beta v e_k^T. V is an orthonormal basis of the
Krylov subspace, v is the next basis vector, and H is k x k Hessenberg; its eigenvalues are the Ritz
values. The iterate is V f(H) e_1 (Saad, 1992), and f(H) e_1 are its *coordinates*.

The error is estimated, never bounded, by the larger of two things. One extrapolates the changes of
the iterates. The other guards against stagnation. By Cauchy's formula the error is an integral of
f(z) times the error in the shifted system (A - z) x = b, so it looks at the residuals of those
systems where f is singular or large.
"""

import contextlib

import numpy as np

from fastdiag.approximation.fitting import Fitter
from fastdiag.approximation.perturbation import distance_to_eigenvalue, estimated_function
from fastdiag.core import EPS, Unsuitable, finish, safety
from fastdiag.krylov import Arnoldi, norm
from fastdiag.matrix.stored import stored_matrix
from fastdiag.projection.task import A_RITZ_VALUE, DIRECTIONS, Iterate, Task, next_test
from fastdiag.scalar.function import Function
from fastdiag.spectrum.intervals import Intervals

# These are heuristic.
_OUTWARD = 0.5 ** np.arange(60, -1, -0.5)  # distances beyond the Ritz values, in units of 4 ||H||_1
_MAX_FAILURES = 4  # tests in a row at which f may fail at a Ritz value, before that is an error


def product(task: Task, vector: np.ndarray) -> tuple[np.ndarray, Iterate, int]:
    """f(A) times a vector of norm 1, the last iterate, and the number of products with A."""
    basis, hessenberg, iterate = decomposition(task, vector)
    return iterate.coordinates @ basis[: len(iterate.coordinates)], iterate, hessenberg.shape[1]


def decomposition(task: Task, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, Iterate]:
    """Iterate from a vector of norm 1, and return V by rows, H and the last iterate."""
    arnoldi = Arnoldi(task.matrix.multiply, vector, task.max_steps)
    iterates: list[Iterate] = []
    failures, last = 0, False
    while not last:
        arnoldi.extend(next_test(arnoldi.steps, task.max_steps, task.residual_error is not None))
        hessenberg = arnoldi.hessenberg
        last = not hessenberg[-1, -1] or arnoldi.steps == task.max_steps
        try:
            iterates.append(_iterate(task, hessenberg, iterates))
        except ValueError:
            # Ritz values roam the numerical range, which may hold points that the spectrum avoids.
            failures += 1
            if failures == _MAX_FAILURES or not hessenberg[-1, -1] or (last and not iterates):
                raise
            continue
        failures, last = 0, last or iterates[-1].is_final(task)
    return arnoldi.basis, hessenberg, iterates[-1]


def _iterate(task: Task, hessenberg: np.ndarray, earlier: list[Iterate]) -> Iterate:
    """The iterate of this Hessenberg matrix, with the larger of its two error estimates.

    Shift-and-invert Arnoldi gives its own estimate from the residual, ``task.residual_error``.
    """
    function, square, beta = task.function, hessenberg[:-1], abs(hessenberg[-1, -1])
    coordinates, rounding = _first_column(task, square)
    if not beta:
        return Iterate(coordinates, 0.0, rounding)
    with np.errstate(all="ignore"):
        trend = _trend_error([old.coordinates for old in earlier[-3:]] + [coordinates], rounding)
        if function.singular_points():
            residual = _error_near_singularities(function, square, beta)
        elif task.residual_error is None:
            residual = _error_beyond_ritz_values(task, hessenberg) if np.isfinite(trend) else np.inf
        else:
            residual = 0.0
        if task.residual_error is not None and trend < max(task.goal(coordinates), rounding):
            trend = max(trend, task.residual_error(hessenberg, coordinates))
    return Iterate(coordinates, max(trend, safety.ARNOLDI * residual), rounding)


def _first_column(task: Task, square: np.ndarray) -> tuple[np.ndarray, float]:
    """f(H) e_1 and its rounding error, which includes the effect of inexact products with A.

    Where scipy's general `funm` is unstable, a polynomial in H serves if its bound is smaller.
    """
    function, backward_error = task.function, task.matrix.precision * np.linalg.norm(square, 1)
    whole, error = estimated_function(
        function, square, lambda whole: norm(whole[:, 0]), A_RITZ_VALUE, backward_error
    )
    if function.dense is None and not backward_error and error > 1e-11 * norm(whole[:, 0]):
        with contextlib.suppress(Unsuitable):
            # A series of f on a proven enclosure of H's spectrum, as accurate as rounding allows.
            # Not `paired`: it is summed on vectors, with no inner products.
            fitter = Fitter(Intervals(stored_matrix(square), [function]), paired=False)
            fitted = finish(fitter.fit(lambda norm: np.zeros(1), 1, proven=True))
            degree = fitted.degree_for(0.0)
            # ||E e_1||_2 <= sqrt(k) ||E|| for a k x k matrix E, in the norms 1, 2 and infinity.
            bound = float(np.sqrt(len(square)) * fitted.error(degree)[0])
            if bound < error:
                return fitted.times(square, np.identity(len(square))[0], degree)[0], bound
    return whole[:, 0].copy(), error


def _trend_error(history: list[np.ndarray], rounding: float) -> float:
    """An error estimate from the coordinates of the last few iterates; infinite if they diverge.

    It sums the geometric series change / (1 - rate), at the slowest rate seen in `history`.
    """
    changes = [
        norm(new - np.pad(old, (0, len(new) - len(old))))
        for old, new in zip(history, history[1:], strict=False)
    ]
    if len(changes) < 2 or not history[-1].any():
        return np.inf
    if changes[-1] <= rounding:
        return changes[-1] / 4
    rate = np.max(np.divide(changes[1:], changes[:-1]))
    # Changes as large as the iterate itself say that it has not yet found what matters.
    if not rate < 1 or changes[-1] > norm(history[-1]) / 4:
        return np.inf
    return float(safety.ARNOLDI * changes[-1] / (1 - rate))


def _error_near_singularities(function: Function, square: np.ndarray, beta: float) -> float:
    """An error estimate from the singular points z of f: the largest residual times a change of f.

    The residual of (A - z) x = b has the norm beta |e_k^T (H - z)^-1 e_1|. The change of f is that
    between z + gap / 2 and z + gap, where gap is the distance from z to the Ritz values. Near a
    singular point the iterates may stall for a long time, which their trend does not show.
    """
    largest = 0.0
    for point in function.singular_points():
        gap = distance_to_eigenvalue(square, point)
        if gap <= len(square) * EPS * np.abs(square).max():
            continue
        identity = np.identity(len(square))
        residual = beta * abs(np.linalg.solve(square - point * identity, identity[0])[-1])
        largest = max(largest, residual * abs(np.diff(function([point + gap / 2, point + gap]))[0]))
    return float(largest)


def _error_beyond_ritz_values(task: Task, hessenberg: np.ndarray) -> float:
    """An error estimate from points z beyond the Ritz values: the largest residual times |f(z)|.

    The residual of (A - z) x = b has the norm prod h_j+1,j / prod |z - theta_j|, over the Ritz
    values theta_j. The iterates stand still until the subspace has found an eigenvalue where f is
    large, which their trend does not show. In each of four directions the points go as far as the
    spectrum may, and at least to where |f| is twice its maximum on the Ritz values.
    """
    square, half = hessenberg[:-1], len(hessenberg) // 2
    nodes, largest = np.linalg.eigvals(square), 0.0
    for direction, box_edge in zip(DIRECTIONS, task.bounding_box, strict=False):
        start = nodes[np.argmax((nodes / direction).real)]
        points = start + direction * 4 * np.abs(hessenberg).sum(axis=0).max() * _OUTWARD
        sizes = np.abs(task.function(points))
        large = np.flatnonzero(sizes > 2 * np.abs(task.function(nodes)).max())
        if not len(large):
            continue
        # The edge of the numerical range of H may move again as far as since half of the steps.
        rotated = square / direction
        hermitian = (rotated + rotated.conj().T) / 2
        earlier, now = (np.linalg.eigvalsh(hermitian[:k, :k])[-1] for k in (half, None))
        edge = min(box_edge, 2 * now - earlier)
        large = large[: 2 + np.searchsorted((points[large] / direction).real, edge)]
        logs = np.log(np.abs(hessenberg.diagonal(-1))).sum()  # of the residuals
        logs -= np.log(np.abs(points[large, None] - nodes)).sum(axis=1)
        # An eigenvalue where the residual is below rounding holds no more than that share of b.
        errors = sizes[large] * np.exp(np.minimum(logs, 0))
        largest = errors.max(where=logs > np.log(EPS), initial=largest)
    return float(largest)
