"""f of a matrix that is not Hermitian, by scipy, whose result never goes unchecked.

A polynomial on a proven enclosure gives a bound. Without one, the same matrix in other
orthonormal bases meets other rounding errors, and the scatter of the results is an estimate.
"""

from collections.abc import Iterator

import numpy as np

from fastdiag.approximation.dense import checked_function, scipy_function
from fastdiag.approximation.function import Function
from fastdiag.approximation.series import EPS
from fastdiag.errors import Unsuitable
from fastdiag.methods.dense import reading
from fastdiag.methods.offer import Outcome
from fastdiag.problem import Problem

_MODEST_DEGREE = 600  # above it the polynomial costs more than the estimate
_BASES = 3
_SAFETY = 16  # empirical: the scatter of so few results may be small by chance


def price(problem: Problem) -> tuple[float, float]:
    """Work and memory. The weights are empirical; scipy's general `funm` loops in Python."""
    n, matrix = float(problem.matrix.n), problem.matrix
    work = 0.0
    for function in problem.functions:
        entire = function.dense and not function.cut and not function.poles
        work += (50 if entire else 250) * n**3 * (3 if matrix.is_complex else 1)
        work += 2e7 + (1e4 if function.dense else 1e5) * n**2
    memory = 16 * (12 + 2 * len(problem.functions)) * n**2 + 80 * problem.vectors.size
    return work + n * problem.vectors.size, memory


def solve(problem: Problem, budget: float) -> Outcome:
    array = problem.matrix.csr.toarray()
    try:
        degree = problem.approximation.degree_for(0.0)
    except Unsuitable:
        return _estimated(problem, array)
    attempts = [lambda: _bounded(problem, array, degree), lambda: _estimated(problem, array)]
    if degree > _MODEST_DEGREE:
        attempts = attempts[::-1][: 1 + (degree * len(array) ** 3 <= max(budget, 2e10))]
    outcomes: list[Outcome] = []
    for attempt in attempts:
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                outcomes.append(attempt())
        except ValueError:
            if len(attempts) == 1:
                raise
            continue
        if outcomes[-1].meets(problem):
            return outcomes[-1]
    return min(outcomes, key=lambda outcome: outcome.error.max())


def _bounded(problem: Problem, array: np.ndarray, degree: int) -> Outcome:
    approximation, columns = problem.approximation, np.arange(len(array))
    values, errors = [], []
    for index, function in enumerate(problem.functions):
        whole, error = checked_function(
            function, array, False, approximation, degree, columns, index
        )
        values.append(reading.read(problem, whole))
        errors.append(_gathered(problem, error + len(array) * EPS * np.abs(whole)))
    kind = approximation.error_kind
    return reading.outcome(problem, np.array(values), np.array(errors), kind, whole.diagonal())


def _gathered(problem: Problem, errors: np.ndarray) -> float:
    """The error of the quantity, from that of each entry of f(A)."""
    if problem.quantity == "apply":
        return float((errors @ np.abs(problem.vectors)).max())
    return float(reading.read(problem, errors).max())


def _estimated(problem: Problem, array: np.ndarray) -> Outcome:
    eigenvalues = np.linalg.eigvals(array).astype(complex)
    values, errors = [], []
    for function in problem.functions:
        _require_defined(function, array, eigenvalues)
        with np.errstate(all="ignore"):
            whole, error = _most_stable(problem, function, array)
        if not np.isfinite(error):
            raise ValueError(
                f"f = {function.name} of A overflows or does not exist: A may be defective at an "
                "eigenvalue where f has no derivative"
            )
        if not np.iscomplexobj(array) and _keeps_real(function, eigenvalues):
            whole, error = whole.real, error + _gathered(problem, np.abs(whole.imag))
        values.append(reading.read(problem, whole))
        errors.append(error)
    outcome = reading.outcome(
        problem, np.array(values), np.array(errors), "estimate", whole.diagonal()
    )
    if (outcome.error > 1e-10 * outcome.scale).any() and (outcome.scale > outcome.error).all():
        outcome.cause = "f(A) is sensitive to rounding, as A is far from normal; loosen rtol"
    return outcome


def _most_stable(
    problem: Problem, function: Function, array: np.ndarray
) -> tuple[np.ndarray, float]:
    """f(A) in its own basis, unless the other bases agree with each other and not with it."""
    wholes = [scipy_function(function, array, False), *_in_other_bases(function, array)]
    values = [reading.read(problem, whole) for whole in wholes]
    own, other = (
        np.nan_to_num(
            np.max([np.abs(value - values[at]).max() for value in values[1:]]), nan=np.inf
        )
        for at in (0, 1)
    )
    whole, scatter = (wholes[0], own) if own <= 4 * other else (wholes[1], other)
    rounding = np.full(whole.shape, (len(array) + 16) * EPS * np.abs(whole).max())
    return whole, _SAFETY * float(scatter + _gathered(problem, rounding))


def _in_other_bases(function: Function, array: np.ndarray) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    for _ in range(_BASES):
        basis = np.linalg.qr(rng.standard_normal(array.shape))[0]
        # The nudge parts equal eigenvalues, on which scipy's `funm` fails in every basis alike.
        nudge = 2 * EPS * np.abs(array).max() * rng.standard_normal(array.shape)
        yield basis @ scipy_function(function, basis.T @ array @ basis + nudge, False) @ basis.T


def _require_defined(function: Function, array: np.ndarray, eigenvalues: np.ndarray) -> None:
    """Singular values decide, since a defective eigenvalue is computed far from where it is."""
    noise = (len(array) + 16) * EPS * np.linalg.norm(array, 1)

    def is_eigenvalue(point: complex) -> bool:
        shifted = array - point * np.identity(len(array))
        return bool(np.linalg.svd(shifted, compute_uv=False)[-1] <= noise)

    for pole in filter(is_eigenvalue, function.poles):
        raise ValueError(
            f"f = {function.name} has a singularity at {pole:g}, which is {reading.AN_EIGENVALUE} "
            "up to rounding" + ": A is singular" * (pole == 0)
        )
    left = eigenvalues[eigenvalues.real < -noise]
    if function.cut and len(left):
        nearest = left[np.argmin(np.abs(left.imag / left.real))].real
        if is_eigenvalue(nearest):
            where = f"a negative eigenvalue of A, where {function.name}(A) has no principal value"
            raise ValueError(function.failure(nearest, np.nan, where))
    on_axis = (eigenvalues.imag == 0) & (np.abs(eigenvalues) > noise) & np.isrealobj(array)
    function.finite(eigenvalues[on_axis].real, reading.AN_EIGENVALUE)
    function.finite(eigenvalues, reading.AN_EIGENVALUE)


def _keeps_real(function: Function, eigenvalues: np.ndarray) -> bool:
    """Whether f commutes with conjugation at and beside the eigenvalues of a real matrix."""
    points = np.append(eigenvalues, eigenvalues + 1e-3j * (np.abs(eigenvalues).max() or 1))
    values = function(points)
    mismatch = np.abs(function(points.conj()).conj() - values) > 8 * EPS * np.abs(values)
    return not mismatch.any() and function.is_real(eigenvalues[eigenvalues.imag == 0].real)
