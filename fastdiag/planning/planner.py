"""Ask each method for its price, and run the cheapest. No clock takes part."""

import traceback
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from fastdiag.approximation.polynomial import Approximation
from fastdiag.core.errors import FLAT, LimitError, Unsuitable
from fastdiag.core.limits import require_memory, require_work
from fastdiag.methods import deflated, dense, direct, krylov, rational, toeplitz
from fastdiag.methods.ball import method as ball
from fastdiag.methods.bracketing import bracketed
from fastdiag.methods.offer import Method, Offer, Outbid
from fastdiag.methods.probing import (
    full,
    split,
    stochastic_diagonal,
    stochastic_full,
    stochastic_split,
)
from fastdiag.methods.submatrix import method as submatrix
from fastdiag.methods.sweep import method as sweep
from fastdiag.planning.plan import Plan
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem

# Those that are quick to price come first, so that the others can give up early.
METHODS: dict[str, Method] = {
    "dense": dense.offer,
    "direct": direct.offer,
    "rational": rational.offer,
    "toeplitz": toeplitz.offer,
    "sweep": bracketed(sweep.offer),
    "ball": bracketed(ball.offer),
    "krylov": krylov.offer,
    "submatrix": submatrix.offer,
    "stochastic-split": stochastic_split.offer,
    "stochastic-full": stochastic_full.offer,
    "stochastic-diagonal": stochastic_diagonal.offer,
    "split": split.offer,
    "full": full.offer,
    "deflated": deflated.offer,
}
# Their analysis is dear if it is wasted. Each names the work up to which it is sure to win.
_FACTORISING = {"direct": direct.sure_win, "rational": rational.sure_win}
_WITH_DEGREE = ("toeplitz", "sweep", "ball", "krylov", "submatrix")
_WITH_SAMPLES = ("stochastic-split", "stochastic-full", "stochastic-diagonal")
# Where others see a singularity or an overflow, these can tell whether it is only bad scaling.
_FREE_OF_NORMS: tuple[str, ...] = ("dense", *_FACTORISING)
_HANDICAP = {"bound": 1.0, "confidence": 1.4, "estimate": 1.4}
_CHEAP_ENOUGH = 2.5e7  # operations; to price more methods would cost what it could save
_SMALL_JOB = 2e10  # operations that a second attempt may always spend
_MOST_ATTEMPTS = 3


def require_known(method: str) -> None:
    if method != "auto" and method not in METHODS:
        raise ValueError(f'unknown method {method!r}; use "auto" or one of {", ".join(METHODS)}')


class _Auction:
    """The offers of some methods that are within the caps, and why the others made none.

    `floored` says that the polynomial's rounding has just been seen to block the tolerance.
    `only` names the methods whose rounding suits the problem, if not all do.
    """

    def __init__(self, problem: Problem, only: Collection[str], floored: bool = False) -> None:
        self.problem, self.only, self.floored = problem, only, floored
        self.offers: dict[str, Offer] = {}
        self.refusals: dict[str, ValueError] = {}

    def ask(self, name: str, ceiling: float) -> None:
        effort = min(ceiling, max(self.problem.options.max_work, 2 * _SMALL_JOB))
        try:
            if self.only and name not in self.only:
                raise Unsuitable("its rounding is not relative to each entry")
            if name != "direct" and any(function.pseudo for function in self.problem.functions):
                raise Unsuitable("it cannot leave out a null space")
            if name != "direct" and self.problem.need.signed:
                raise Unsuitable("it cannot find the sign of a determinant")
            offer = METHODS[name](self.problem.within(effort), ceiling)
            if self.floored and offer.polynomial:
                raise Unsuitable("it has the same rounding floor")
            self.offers[name] = _within_caps(name, offer, self.problem)
            self.refusals.pop(name, None)
        except (Unsuitable, LimitError) as refusal:
            self.refusals[name] = refusal

    def ask_all(self, names: Collection[str], ceiling: float = np.inf) -> None:
        """Those that factorise bid only for a sure win at first, and again at the end."""
        enough = _CHEAP_ENOUGH
        for turn, name in enumerate([*names, *(one for one in _FACTORISING if one in names)]):
            best = min(map(self._cost, self.offers.values()), default=np.inf)
            if best <= enough:
                break
            if name not in _FACTORISING:
                self.ask(name, min(best, ceiling))
            elif turn < len(names):
                sure = max(self.problem.shared(_FACTORISING[name]), _CHEAP_ENOUGH)
                self.ask(name, min(best, ceiling, sure))
                enough = sure if name in self.offers else enough
            elif isinstance(self.refusals.get(name), Outbid):
                self.ask(name, min(best, ceiling))

    def ranking(self) -> list[str]:
        return sorted(self.offers, key=lambda name: self._cost(self.offers[name]))

    def best(self) -> tuple[str, Offer]:
        name = self.ranking()[0]
        return name, self.offers[name]

    def _cost(self, offer: Offer) -> float:
        cost = offer.work * _HANDICAP[offer.error_kind]
        return 30 * cost + _SMALL_JOB / 10 if offer.doubtful else cost


def _within_caps(name: str, offer: Offer, problem: Problem) -> Offer:
    options = problem.options
    what = f"method {name!r}"
    require_memory(what, offer.memory, options.max_memory, offer.remedy)
    if not offer.anytime:
        require_work(what, offer.work, options.max_work)
    return offer


def _auction(problem: Problem, only: Collection[str]) -> _Auction:
    """At least one offer, or the error that says why there is none."""
    options, auction = problem.options, _Auction(problem, only)
    if options.method != "auto":
        auction.ask(options.method, np.inf)
        if not auction.offers:
            raise _forced_refusal(problem, only, auction.refusals[options.method])
        return auction
    # A caller who fixes `samples` or `degree` wants a method that has them.
    if options.samples is not None:
        auction.ask_all(_WITH_SAMPLES)
    if options.degree is not None and not auction.offers:
        auction.ask_all(_WITH_DEGREE)
    if not auction.offers:
        auction.ask_all(METHODS)
    if not auction.offers:
        raise _general_refusal(problem, auction.refusals)
    return auction


def _forced_refusal(problem: Problem, only: Collection[str], refusal: ValueError) -> ValueError:
    others = _Auction(problem, only)
    others.ask_all([name for name in METHODS if name != problem.options.method])
    advice = f" Method {others.ranking()[0]!r} can serve." if others.offers else ""
    if isinstance(refusal, LimitError):
        return LimitError(f"{refusal}{advice}")
    return ValueError(f"method {problem.options.method!r} cannot serve: {refusal}.{advice}")


def _general_refusal(problem: Problem, refusals: dict[str, ValueError]) -> ValueError:
    limits = {name: why for name, why in refusals.items() if isinstance(why, LimitError)}
    limit = next((limits[name] for name in (*_WITH_DEGREE, *METHODS) if name in limits), None)
    factor = next((limits[name] for name in _FACTORISING if name in limits), None)
    if factor and limit is not factor:
        limit = LimitError(f"{limit} Otherwise {factor}")
    if isinstance(problem.fitted, Unsuitable):
        if factor:  # it would decide whether f(A) exists
            return LimitError(f"{factor} No polynomial serves either: {problem.fitted}.")
        return ValueError(f"{problem.fitted}." + (f" Otherwise {limit}" if limit else ""))
    first = {str(why): name for name, why in reversed(refusals.items())}  # each reason once
    reasons = "; ".join(f"{name}: {why}" for why, name in reversed(first.items()))
    return limit or ValueError(f"no method can serve this {problem.quantity.name} ({reasons})")


def least_work(problem: Problem, only: Collection[str] = ()) -> float:
    """That of the method that would run; infinite if none can."""
    try:
        return _auction(problem, only).best()[1].work
    except ValueError:
        return np.inf


def chosen(problem: Problem) -> str:
    return _auction(problem, ()).best()[0]


def plan(problem: Problem, only: Collection[str] = ()) -> Plan:
    """The choice of `solve`, with prices for the methods that it did not need to price."""
    auction = _auction(problem, only)
    chosen = auction.ranking()[0]
    for name in METHODS:
        if name not in auction.offers:
            auction.ask(name, max(30 * auction.offers[chosen].work, _SMALL_JOB / 10))

    plans = {
        name: Plan(name, offer.degree, float(offer.work), float(offer.memory), offer.error_kind)
        for name, offer in auction.offers.items()
    }
    return replace(
        plans[chosen],
        alternatives=tuple(plans[name] for name in auction.ranking() if name != chosen),
        refused={name: str(why) for name, why in auction.refusals.items()},
    )


def solve(problem: Problem, only: Collection[str] = ()) -> tuple[str, Outcome]:
    """Run the cheapest method. If it misses the tolerance, try a tighter enclosure, then others."""
    options, auction = problem.options, _auction(problem, only)
    fixed = options.method != "auto" or options.samples is not None
    attempts: list[tuple[str, Outcome]] = []
    failures: dict[str, ValueError] = {}
    floored, ceiling = False, np.inf
    while auction.offers:
        name, offer = auction.best()
        # Sampling may turn out dearer than it looked; it then yields to a sure method.
        rival = min((one.work for one in auction.offers.values() if one.is_sure), default=np.inf)
        budget = max(rival, offer.work) if not offer.is_sure and not fixed else np.inf
        budget = min(budget, ceiling) if offer.doubtful else budget
        ceiling, others, again = max(10 * offer.work, _SMALL_JOB), _FREE_OF_NORMS, False
        try:
            outcome = offer.run(min(budget, options.max_work))
        except ValueError as failure:
            failures[name] = failure
            traceback.clear_frames(failure.__traceback__)  # they would keep the method's arrays
            if isinstance(failure, LimitError):
                ceiling, others = np.inf, tuple(METHODS)
        else:
            fitted = problem.fitted if name not in _FREE_OF_NORMS else None
            if unseen := isinstance(fitted, Approximation) and fitted.flat.any():
                error = np.where(problem.approximation.flat, np.inf, outcome.error)
                outcome = outcome.but(error=error, error_kind="estimate", cause=FLAT)
            if problem.is_settled_by(outcome):
                return name, outcome
            attempts.append((name, outcome))
            if not unseen and not outcome.overflows:
                ceiling = max(ceiling, budget if outcome.cause and np.isfinite(budget) else 0)
                if not outcome.cause:
                    before = problem.fitted
                    problem = problem.after(outcome, min(ceiling, options.max_work))
                    again = problem.fitted is not before
                floored = not again and (floored or offer.polynomial and not outcome.cause)
                others = tuple(METHODS)
        names = [other for other in others if again or other not in dict(attempts) | failures]
        names = [name] * again if fixed else names
        ceiling, auction = min(ceiling, options.max_work), _Auction(problem, only, floored)
        auction.ask_all(names if len(attempts) < _MOST_ATTEMPTS else [], ceiling)
        auction.offers = {key: one for key, one in auction.offers.items() if one.work <= ceiling}
    if failures and all(
        outcome.overflows or np.isinf(outcome.error).all() for _, outcome in attempts
    ):
        raise failures[next((one for one in _FACTORISING if one in failures), [*failures][-1])]
    return min(attempts, key=lambda attempt: attempt[1].rank)
