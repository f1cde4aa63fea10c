"""The same question about another matrix: a balanced one, or the one that the caller gave.

Each function is a generator that may yield lower bounds on its work. It returns a `Restatement`:
the other problem, and the map from its result back to that for A.
"""

from functools import partial

from fastdiag.candidates import ONE_PLANNING, Restatement
from fastdiag.core import Staged, Unsuitable
from fastdiag.matrix import balancing
from fastdiag.quantities import Outcome, Problem

_PLAIN_GAIN, _LEAST_GAIN = 9, 3  # tuned: powers of two by which balancing lowers the largest entry
_plain_powers = partial(balancing.balancing_powers, gain=_PLAIN_GAIN)


def balanced(problem: Problem, slightly: bool = False) -> Staged[Restatement]:
    """Restate the problem for the balanced matrix B = D^-1 A D (Parlett and Reinsch, 1969).

    f(A) = D f(B) D^-1 has the diagonal of f(B). Other errors grow with the ratios in D, so f(B) is
    then computed to more digits. `slightly` takes a balancing that lowers the largest entry by too
    little to have been tried at first.
    """
    if not problem.matrix.stored:
        raise Unsuitable("A is not stored")
    stored, rtol = problem.matrix.surrogate, problem.options.rtol
    powers = stored.derived(_plain_powers)
    if slightly:
        yield ONE_PLANNING + 100 * stored.product_work
        powers = balancing.balancing_powers(stored, _LEAST_GAIN) if powers is None else None
    if powers is not None and problem.need.on_diagonal:
        restated = problem.about(balancing.balanced(stored, powers))
        return Restatement.alike(restated, final=not slightly)
    if powers is None or (like := problem.need.balanced(powers)) is None:
        raise Unsuitable("balancing would gain nothing")
    need, restore = like

    def combine(outcomes: list[Outcome]) -> Outcome:
        cause = outcomes[0].cause or "A is badly scaled, and rounding sets a floor; loosen rtol"
        return restore(outcomes[0]).but(cause=cause)

    # Ask for twice the digits, but for no more than ten unless the caller has.
    tolerances = {"rtol": max(rtol**2, min(rtol, 1e-10)), "atol": 0.0}
    restated = problem.about(balancing.balanced(stored, powers), need, **tolerances)
    return Restatement([restated], combine)


def as_given(problem: Problem) -> Staged[Restatement]:
    """Restate the problem for A as the caller gave it, if it was symmetrised on input.

    A tiny skew-Hermitian part is dropped as rounding, but its norm then enters every error.
    """
    if problem.matrix.original is None or problem.options.spectrum is not None:
        raise Unsuitable("intake has left A as it is")
    yield ONE_PLANNING
    return Restatement.alike(problem.about(problem.matrix.original))
