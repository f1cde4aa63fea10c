"""Polynomial control variates: the trace or diagonal of p(A) is exact, and only f - p is sampled.

Any polynomial p keeps the estimate unbiased. The variance goes with ||(f - p)(A)||_F^2, which is n
times the mean square of f - p over the spectrum. So p is the least squares fit to f in a rough
spectral measure of A. A higher degree leaves less to sample, but its exact part costs more.
A is Hermitian, of order n. An *enclosure* is an interval around its spectrum, whose `capacity` is a
quarter of its length.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastdiag.approximation import Approximation, Series
from fastdiag.approximation.measure import Measure
from fastdiag.candidates import Candidate, Estimate
from fastdiag.candidates.records import cheapest
from fastdiag.core import Staged
from fastdiag.quantities import Problem
from fastdiag.scalar.function import values_at

# These are heuristic. They affect the cost, and never the validity of the interval.
EXTRA_NODES = 6  # by which the measure's Gauss rule exceeds the degree of the fit
LOW_DEGREE = 4  # up to here, an exact method may serve a degree although it serves no lower one
_DEGREES = 2, 3, 4, 5, 7, 9, 13, 17, 23  # the degrees that are tried


class ControlVariate(NamedTuple):
    """A control variate p for each function f.

    Attributes
    ----------
    polynomials
        The polynomials p, as series on the enclosure of the problem's own approximation.
    exact
        The candidate that computes the trace or the diagonal of p(A).
    residual
        The root mean square of f - p in the spectral measure.
    """

    polynomials: Approximation
    exact: Candidate
    residual: np.ndarray


class ControlSearch(NamedTuple):
    """The search for a control variate, fitted in `measure`, that an `exact` method can compute."""

    problem: Problem
    measure: Measure
    exact: Sequence[Estimate]

    def of_degree(self, degree: int, limit: float = np.inf) -> ControlVariate | None:
        """The least squares fit, or None if no exact method takes it within `limit` operations."""
        problem, interval = self.problem, self.problem.approximation.enclosure
        nodes, vectors = self.measure.rule(degree + EXTRA_NODES)
        roots = vectors[0]  # of the Gauss weights
        angles = np.arccos(np.clip((nodes - interval.center) / (2 * interval.capacity), -1, 1))
        values = (roots * values_at(problem.functions, interval.boundary(angles))).T
        basis = roots[:, None] * np.cos(np.outer(angles, np.arange(degree + 1)))
        basis[:, 1:] *= 2  # the Faber polynomials of an interval are 1, 2 T_1, 2 T_2, ...
        coefficients = np.linalg.lstsq(basis, values, rcond=1e-7)[0]
        # `paired`: the rounding bound allows for inner products of the recurrence's vectors.
        fit = Approximation(problem.matrix, interval, Series.of(coefficients.T), paired=True)
        if (exact := cheapest(self.exact, problem.exactly(fit), limit)) is None:
            return None
        return ControlVariate(fit, exact, np.hypot.reduce(abs(values - basis @ coefficients)))

    def best(
        self, sampling: Callable[[np.ndarray], float], work: float, limit: float, above: int = 0
    ) -> Staged[tuple[float, ControlVariate | None]]:
        """The least total work, and the control variate of a degree > `above` that attains it.

        `sampling` maps a residual to the work of the samples, and `limit` caps the work of the
        exact part. If no total is below `work`, the result is (`work`, None). The rounding error
        of the exact part may take a hundredth of the tolerance. On the way it yields lower bounds
        on the total work, for the planner.
        """
        best, problem = None, self.problem
        for degree in (degree for degree in _DEGREES if degree > above):
            if (control := self.of_degree(degree, min(limit, work))) is None:
                if degree >= LOW_DEGREE:
                    break
                continue
            # The weight is n for a trace, and 1 for a diagonal.
            rounding = problem.weight * control.polynomials.error(degree)
            accurate = (rounding <= problem.tolerance / 100).all()
            if accurate and (total := control.exact.work + sampling(control.residual)) < work:
                best, work = control, total
                if sampling(control.residual) <= sampling(0 * control.residual):
                    break  # the fewest samples suffice
            if degree >= LOW_DEGREE:
                yield min(work, control.exact.work)
        return work, best
