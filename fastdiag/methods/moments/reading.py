"""Traces and densities from the `Moments` that a caller gives in the place of A."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from fastdiag.approximation import Series, means
from fastdiag.approximation.series import expand
from fastdiag.candidates import Candidate
from fastdiag.core import Staged, Unsuitable, finish
from fastdiag.core.errors import FLAT
from fastdiag.matrix.base import KnownSpectrum
from fastdiag.matrix.moments import Moments
from fastdiag.quantities import Kind, Outcome, Problem
from fastdiag.quantities.base import Feature

_RESOLVED = 0.01  # of the size of f, that its series may leave out


def estimate(problem: Problem) -> Staged[Candidate]:
    known = _columns(problem, cast(KnownSpectrum, problem.operand).moments)
    yield 0.0
    kind = "confidence" if known.samples else "bound"
    return Candidate(lambda _: _run(problem, known), 0.0, 0.0, kind, known.degree, final=True)


def _run(problem: Problem, known: Moments) -> Iterator[Outcome]:
    try:
        series = finish(expand(problem.functions, means.interval_of(known)))
    except Unsuitable as refusal:
        raise ValueError(f"{refusal}, so these moments cannot serve") from None
    if Feature.PEAKS not in problem.quantity.features:  # a density has checked its broadening
        _require_resolved(problem, series, known.degree)
    found = means.means(known, problem.functions, series)
    value, bias, noise = (problem.need.weight(2) * one for one in found)
    sure = known.proven and series.resolved.all()
    kind = "estimate" if not sure else "confidence" if known.samples else "bound"
    remedy = "more samples" if noise.max() > bias.max() else "a higher degree"
    cause = f"that is all that these moments give; make them with {remedy}, or loosen rtol"
    error, cause = np.where(series.flat, np.inf, bias + noise), FLAT if series.flat.any() else cause
    yield Outcome(
        value, error, kind, known.degree, {"probes": known.samples} if known.samples else {}, cause
    )


def _columns(problem: Problem, known: Moments) -> Moments:
    """The moments that the need takes, up to the caller's degree."""
    need, stop = problem.need, problem.options.degree
    if any(function.pseudo for function in problem.functions):
        raise ValueError("a Moments cannot leave out a null space; pass A itself")
    cut = slice(None if stop is None else stop + 1)
    known = replace(known, values=known.values[cut], rounding=known.rounding[cut])
    if need.kind is Kind.TRACE:
        if known.rows is not None:
            raise ValueError("these moments are local to some rows; for a trace, make them without")
        return known
    places = {row: at for at, row in enumerate(() if known.rows is None else known.rows.tolist())}
    for row in need.rows:
        if row not in places:
            raise ValueError(f"these moments do not hold row {row}; make them with rows that do")
    return replace(known, values=known.values[:, [places[row] for row in need.rows]])


def _require_resolved(problem: Problem, series: Series, degree: int) -> None:
    tails = np.cumsum(np.abs(series.coefficients)[:, ::-1], axis=1)
    needed = np.count_nonzero(tails > _RESOLVED * tails[:, -1:], axis=1) - 1
    for at in np.flatnonzero(needed > degree):
        raise ValueError(
            f"moments of degree {degree} do not resolve f = {problem.functions[at].name}; degree "
            f"{needed[at]} would to {_RESOLVED:.0%} of its size"
        )
