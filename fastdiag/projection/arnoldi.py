"""f(A) b for any A by Arnoldi's method, with the whole basis in memory."""

import contextlib

import numpy as np

from fastdiag.approximation.fitting import Fitter
from fastdiag.approximation.perturbation import distance_to_eigenvalue, estimated_function
from fastdiag.core import EPS, Unsuitable, finish, safety
from fastdiag.krylov import Arnoldi, norm
from fastdiag.matrix.stored import stored_matrix
from fastdiag.projection.task import A_RITZ_VALUE, DIRECTIONS, Iterate, Task, next_look
from fastdiag.scalar.function import Function
from fastdiag.spectrum.intervals import Intervals

_OUTWARD = 0.5 ** np.arange(60, -1, -0.5)
_MOST_FAILURES = 4  # looks in a row at which f is not finite at a Ritz value


def product(task: Task, vector: np.ndarray) -> tuple[np.ndarray, Iterate, int]:
    """f(A) times a vector of norm 1, the last iterate, and the number of products with A."""
    basis, hessenberg, iterate = decomposition(task, vector)
    return iterate.coordinates @ basis[: len(iterate.coordinates)], iterate, hessenberg.shape[1]


def decomposition(task: Task, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, Iterate]:
    """The basis by rows, the Hessenberg matrix and the iterate at which the iteration stops."""
    arnoldi = Arnoldi(task.matrix.multiply, vector, task.most)
    iterates: list[Iterate] = []
    failures, last = 0, False
    while not last:
        arnoldi.extend(next_look(arnoldi.steps, task.most, task.residual_error is not None))
        hessenberg = arnoldi.hessenberg
        last = not hessenberg[-1, -1] or arnoldi.steps == task.most
        try:
            iterates.append(_judged(task, hessenberg, iterates))
        except ValueError:
            # Ritz values roam the numerical range, which may hold points that the spectrum avoids.
            failures += 1
            if failures == _MOST_FAILURES or not hessenberg[-1, -1] or (last and not iterates):
                raise
            continue
        failures, last = 0, last or iterates[-1].is_final(task)
    return arnoldi.basis, hessenberg, iterates[-1]


def _judged(task: Task, hessenberg: np.ndarray, earlier: list[Iterate]) -> Iterate:
    function, square, beta = task.function, hessenberg[:-1], abs(hessenberg[-1, -1])
    coordinates, rounding = _first_column(task, square)
    if not beta:
        return Iterate(coordinates, 0.0, rounding)
    with np.errstate(all="ignore"):
        trend = _from_trend([one.coordinates for one in earlier[-3:]] + [coordinates], rounding)
        if function.singular_points():
            residual = _from_residuals(function, square, beta)
        elif task.residual_error is None:
            residual = _from_outskirts(task, hessenberg) if np.isfinite(trend) else np.inf
        else:
            residual = 0.0
        if task.residual_error is not None and trend < max(task.goal(coordinates), rounding):
            trend = max(trend, task.residual_error(hessenberg, coordinates))
    return Iterate(coordinates, max(trend, safety.ARNOLDI * residual), rounding)


def _first_column(task: Task, square: np.ndarray) -> tuple[np.ndarray, float]:
    """f(H) e_1 with its error. Where scipy's general `funm` is unstable, a polynomial may serve."""
    function, doubt = task.function, task.matrix.precision * np.linalg.norm(square, 1)
    whole, error = estimated_function(
        function, square, lambda whole: norm(whole[:, 0]), A_RITZ_VALUE, doubt
    )
    if function.dense is None and not doubt and error > 1e-11 * norm(whole[:, 0]):
        with contextlib.suppress(Unsuitable):
            fitter = Fitter(Intervals(stored_matrix(square), [function]), paired=False)
            fitted = finish(fitter.fit(lambda norm: np.zeros(1), 1, proven=True))
            degree = fitted.degree_for(0.0)
            bound = float(np.sqrt(len(square)) * fitted.error(degree)[0])  # in any of its norms
            if bound < error:
                return fitted.times(square, np.identity(len(square))[0], degree)[0], bound
    return whole[:, 0].copy(), error


def _from_trend(history: list[np.ndarray], rounding: float) -> float:
    """The sum of all changes to come, if they shrink as slowly as the last ones did."""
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


def _from_residuals(function: Function, square: np.ndarray, beta: float) -> float:
    """The residual of the linear system at each singular point, times the size of f near it.

    Near such a point the iterates may stall for a long time, which their changes do not show.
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


def _from_outskirts(task: Task, hessenberg: np.ndarray) -> float:
    """The residual of the shifted system beyond the Ritz values, times the size of f there.

    An iterate stands still while the part of b that matters is on its way to such a point. The
    points go as far as the spectrum may, and at least to where f has doubled.
    """
    square, half = hessenberg[:-1], len(hessenberg) // 2
    nodes, largest = np.linalg.eigvals(square), 0.0
    for direction, known in zip(DIRECTIONS, task.bounding_box, strict=False):
        start = nodes[np.argmax((nodes / direction).real)]
        points = start + direction * 4 * np.abs(hessenberg).sum(axis=0).max() * _OUTWARD
        sizes = np.abs(task.function(points))
        grown = np.flatnonzero(sizes > 2 * np.abs(task.function(nodes)).max())
        if not len(grown):
            continue
        turned = square / direction
        earlier, now = (
            np.linalg.eigvalsh((turned + turned.conj().T)[:k, :k] / 2)[-1] for k in (half, None)
        )
        grown = grown[
            : 2 + np.searchsorted((points[grown] / direction).real, min(known, 2 * now - earlier))
        ]
        logs = np.log(np.abs(hessenberg.diagonal(-1))).sum()
        logs -= np.log(np.abs(points[grown, None] - nodes)).sum(axis=1)
        # An eigenvalue where the residual is below rounding holds no more than that share of b.
        seen = logs > np.log(EPS)
        largest = (sizes[grown] * np.exp(np.minimum(logs, 0))).max(where=seen, initial=largest)
    return float(largest)
