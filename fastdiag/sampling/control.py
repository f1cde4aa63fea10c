"""Control variates: a polynomial of low degree is taken exactly, and only the rest of f is sampled.

Any polynomial keeps the estimate unbiased. The one nearest to f in the mean square over the
spectrum leaves the least variance, so it comes from a rough spectral measure.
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

SPARE_NODES = 6  # of the measure's Gauss rule, beyond the degree
LOW_DEGREE = 4  # up to which a method may serve one degree and no lower one
_DEGREES = 2, 3, 4, 5, 7, 9, 13, 17, 23


class Control(NamedTuple):
    """A polynomial for each function, its candidate, and the root mean square of the rest."""

    polynomials: Approximation
    exact: Candidate
    deviation: np.ndarray


class Controls(NamedTuple):
    """The control variates of a problem, for a measure. The `exact` methods take polynomials."""

    problem: Problem
    measure: Measure
    exact: Sequence[Estimate]

    def of_degree(self, degree: int, limit: float = np.inf) -> Control | None:
        """The least squares fit, or None if no method takes it within this limit on the work."""
        problem, (nodes, rows) = self.problem, self.measure.rule(degree + SPARE_NODES)
        interval = problem.approximation.enclosure
        angles = np.arccos(np.clip((nodes - interval.center) / (2 * interval.capacity), -1, 1))
        values = (rows[0] * values_at(problem.functions, interval.boundary(angles))).T
        basis = rows[0][:, None] * np.cos(np.outer(angles, np.arange(degree + 1)))
        basis[:, 1:] *= 2
        coefficients = np.linalg.lstsq(basis, values, rcond=1e-7)[0]
        polynomials = Approximation(
            problem.matrix, interval, Series.of(coefficients.T), paired=True
        )
        if (exact := cheapest(self.exact, problem.exactly(polynomials), limit)) is None:
            return None
        return Control(polynomials, exact, np.hypot.reduce(abs(values - basis @ coefficients)))

    def best(
        self, sampling: Callable[[np.ndarray], float], work: float, limit: float, above: int = 0
    ) -> Staged[tuple[float, Control | None]]:
        """The least total below `work` and its control, among the degrees `above` one.

        `sampling` maps a deviation to the work of the samples. `limit` is for the exact part.
        """
        best, problem = None, self.problem
        for degree in (degree for degree in _DEGREES if degree > above):
            if (found := self.of_degree(degree, min(limit, work))) is None:
                if degree >= LOW_DEGREE:
                    break
                continue
            accurate = (
                problem.weight * found.polynomials.error(degree) <= problem.tolerance / 100
            ).all()
            if accurate and (total := found.exact.work + sampling(found.deviation)) < work:
                best, work = found, total
                if sampling(found.deviation) <= sampling(0 * found.deviation):
                    break  # the fewest samples suffice
            if degree >= LOW_DEGREE:
                yield min(work, found.exact.work)
        return work, best
