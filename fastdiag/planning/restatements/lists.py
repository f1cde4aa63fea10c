"""A list of functions, one at a time, so that each may take a method of its own."""

import numpy as np

from fastdiag.candidates import ONE_PLANNING, Restatement
from fastdiag.core import Staged, Unsuitable
from fastdiag.quantities import Outcome, Problem


def one_at_a_time(problem: Problem) -> Staged[Restatement]:
    """Restate the problem as one for each function. It first yields the work of planning them."""
    if len(problem.functions) < 2 or problem.known_scale is not None:
        raise Unsuitable("it needs a list on which no method has been tried")
    yield ONE_PLANNING * len(problem.functions)
    parts = [
        Problem(problem.quantity, problem.matrix, (f,), problem.options) for f in problem.functions
    ]

    def combine(outcomes: list[Outcome]) -> Outcome:
        value = np.concatenate([outcome.value for outcome in outcomes])
        return Outcome.of_parts(outcomes, value, np.concatenate([o.error for o in outcomes]))

    return Restatement(parts, combine, memory=32.0 * len(parts) * problem.need.size(), even=True)
