"""f of a small matrix that is not Hermitian, by a dense algorithm whose result is always checked.

The algorithm is the function's own `dense` form, such as scaling and squaring for exp, or else the
Schur-Parlett method. Comparison with a polynomial that approximates f on a proven enclosure of the
spectrum gives a bound (`checked_function`). Without such a polynomial, the scatter of randomly
perturbed evaluations gives an estimate (`estimated_function`).

The *need* is the part of f(A) to compute, such as its trace or some entries. `need.read` takes it
from the array, and `need.gathered` turns the errors of the entries into its error.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from fastdiag.approximation.dense import AN_EIGENVALUE, checked_function
from fastdiag.approximation.perturbation import estimated_function
from fastdiag.core import EPS, Unsuitable
from fastdiag.methods.dense import reading
from fastdiag.quantities import Kind, Outcome, Problem
from fastdiag.runtime import cost

_MODEST_DEGREE = 600  # tuned: above it the polynomial costs more than the estimate
_MAX_EXTRA_WORK = 1e11  # a cap on degree * n^3, for a polynomial of a higher degree


def costs(problem: Problem) -> tuple[float, float]:
    """The work and the bytes of `run`. Without a `dense` form, f takes scipy's slow `funm`."""
    n, matrix = float(problem.matrix.n), problem.matrix
    size = np.abs(matrix.surrogate.survey.gershgorin).max() if matrix.has_entries else 0
    work, squarings = 0.0, np.log2(1 + size / 16)
    for function in problem.functions:
        entire = function.dense and not function.cut and not function.poles
        # An entire f is costed as scaling and squaring, and any other as a Schur decomposition.
        work += cost(blas=(50 + 4 * squarings if entire else 250) * n**3 * matrix.real_terms)
        work += cost(calls=400, scalar=(500 if function.dense else 5000) * n**2)
    outputs = len(problem.functions) * problem.need.vectors.size
    memory = 16 * (18 + 2 * len(problem.functions)) * n**2 + 80 * outputs
    return work + cost(blas=n * outputs), memory


def run(problem: Problem) -> Iterator[Outcome]:
    """Yield ever more costly results, until the caller accepts one.

    First comes the bound, if its polynomial is short. Then come the normwise and the componentwise
    estimate, and last the bound from a long polynomial.
    """
    array, degree, refusal = problem.matrix.csr.toarray(), np.inf, None
    with contextlib.suppress(Unsuitable):
        degree = problem.approximation.degree_for(0.0)
    if answered := degree <= _MODEST_DEGREE:
        yield _bounded(problem, array, int(degree))
    # With a `defect`, A itself is known only up to a norm, so no componentwise estimate holds.
    for entrywise in [False] if problem.matrix.defect else [False, True]:
        try:
            yield _estimated(problem, array, entrywise)
            answered = True
        except ValueError as error:
            refusal = ValueError(str(error))
    if refusal and not answered:
        raise refusal
    max_work = min(_MAX_EXTRA_WORK, problem.options.max_work)
    if degree > _MODEST_DEGREE and degree * len(array) ** 3 <= max_work:
        yield _bounded(problem, array, int(degree))


def _bounded(problem: Problem, array: np.ndarray, degree: int) -> Outcome:
    """The result checked against the polynomial, with n eps |f(A)| added for reading it off."""
    approximation, columns, values, errors = problem.approximation, np.arange(len(array)), [], []
    approximation.sharpen(True, lambda work: work <= len(array) ** 3 + cost(calls=2000))
    for j, function in enumerate(problem.functions):
        whole, error = checked_function(function, array, False, approximation, degree, columns, j)
        values.append(problem.need.read(whole).copy())
        errors.append(problem.need.gathered(error + len(array) * EPS * np.abs(whole)))
    return reading.outcome(problem, np.array(values), np.array(errors), approximation.error_kind)


def _estimated(problem: Problem, array: np.ndarray, entrywise: bool) -> Outcome:
    """The result with an error from perturbations, componentwise ones if `entrywise`."""
    need, defect = problem.need, problem.matrix.defect
    values, errors, cause = [], [], ""

    def size(whole: np.ndarray) -> float:
        # Rounding in a rotated basis spreads over all entries, so one entry says too little.
        return float(np.abs(whole if need.kind is Kind.ENTRIES else need.read(whole)).max())

    for function in problem.functions:
        whole, error = estimated_function(function, array, size, AN_EIGENVALUE, defect, entrywise)
        values.append(need.read(whole).copy())
        errors.append(error + need.gathered(len(array) * EPS * np.abs(whole)))
        if error > 1e-9 * np.abs(whole).max():
            cause = "f(A) is sensitive to rounding or does not exist, as A is far from normal"
    return reading.outcome(problem, np.array(values), np.array(errors), "estimate").but(cause=cause)
