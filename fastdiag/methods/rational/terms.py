"""The sum over the poles. Each is one factorisation, and one task for a thread or an executor."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fastdiag.approximation.fractions import Fractions
from fastdiag.approximation.region import Region
from fastdiag.core.limits import EPS
from fastdiag.core.options import Options
from fastdiag.factorization import pivoting
from fastdiag.factorization.inverse import Answer, Inverse
from fastdiag.factorization.system import System
from fastdiag.factorization.tree import Tree
from fastdiag.matrix.base import Matrix
from fastdiag.methods.factorising import Reading
from fastdiag.quantities.base import Need
from fastdiag.quantities.entries import Entries
from fastdiag.quantities.outcome import Outcome, magnitudes
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import execution, threads

FIT_SHARE = 0.7  # of the tolerance; the rest is for the rounding of the terms


class _Job(NamedTuple):
    matrix: Matrix
    tree: Tree
    need: Need
    options: Options


def with_scale(problem: Problem) -> Need:
    """The need, with the diagonal entries that set the scale of a list, where they come cheap."""
    need = problem.need
    if not need.listed:
        return need
    own, cols = need.lines
    own = own if len(own) <= 2 * len(cols) else own[:1]
    longer = Entries(problem.matrix, np.append(need.rows, own), np.append(need.cols, own))
    longer.on_pattern = need.on_pattern
    return longer


def mirrors(problem: Problem) -> bool:
    """Whether the term of a conjugate pole is just the conjugate term."""
    need = problem.need
    return need.on_diagonal or not (problem.matrix.is_complex or np.iscomplexobj(need.vectors))


def summed(
    problem: Problem,
    tree: Tree,
    region: Region,
    fractions: Fractions,
    tolerance: np.ndarray,
    at_once: int,
) -> Outcome:
    """With the bounds of the terms if they meet the tolerance, and else with their estimates."""
    need, poles = problem.shared(with_scale), fractions.poles
    twinned, real = fractions.paired & (poles.imag > 0), fractions.paired and mirrors(problem)
    gains = np.abs(fractions.weights) * (1 + twinned)
    allowed = ((1 - FIT_SHARE) * tolerance[:, None] / (len(poles) * gains)).min(axis=0)
    floors = (region.norm == 2) * region.distance(poles) * (1 - 8 * EPS)
    # A thread that would find no pole left helps with those of the last round.
    busy = np.minimum(at_once, len(poles) - np.arange(len(poles)) // at_once * at_once)
    tasks = zip(poles, floors, allowed, twinned & (not real), threads.count() // busy, strict=True)
    options = dataclasses.replace(problem.options, executor=None, rng=None)
    _ = tree.fronts  # made once, before threads or pickles share the tree
    runner = execution.Runner(
        problem.options, "rational", _Job(problem.matrix, tree, need, options)
    )

    value = np.multiply.outer(fractions.constants, need.of_identity())
    value = value.real.astype(float) if real else value.astype(complex)
    rounding, errors = EPS * (len(poles) + 4) * magnitudes(value), np.zeros((2, len(value)))
    kinds = set()
    for k, answers in enumerate(runner.map(_term, tasks, len(poles), at_once)):
        for twin, answer in enumerate(answers):
            weights = fractions.weights[:, k] * (2 if real and twinned[k] else 1)
            for j, weight in enumerate(weights):
                term = weight * answer.value
                value[j] += term.real if real else term.conj() if twin else term
            bound = answer.error if answer.kind == "bound" else answer.bound
            errors += np.outer([bound, answer.error], np.abs(weights))
            rounding += EPS * (len(poles) + 4) * answer.scale * np.abs(weights)
            kinds.add(answer.kind)
    errors += rounding + fractions.errors * problem.need.weight(region.norm)
    wanted = value[:, : len(problem.need.rows)] if need.listed else value
    info = {"poles": len(poles), "fill": tree.size}
    bounded = Outcome(wanted, errors[0], magnitudes(value), "bound", None, info)
    if "estimate" not in kinds or problem.accepts(bounded) or (errors[0] <= 2 * errors[1]).all():
        return bounded
    return bounded.but(error=errors[1], error_kind="estimate")


def _term(
    job: _Job, pole: complex, floor: float, allowed: float, twinned: bool, workers: int
) -> list[Answer]:
    """The need of (A - pole I)^-1, and if it is `twinned` that of its `Reading.twin`."""

    def use(inverse: Inverse) -> tuple[list[Answer], float]:
        reading = Reading(inverse, job.need, job.options, lambda answer: answer.error <= allowed)
        return [reading._replace(twin=twin).answer() for twin in (False, True)[: 1 + twinned]], 0.0

    with threads.serial_blas(), threads.limit(int(workers)):
        system = System(job.matrix, complex(pole), job.options.spectrum, None, floor)
        return pivoting.best(system, job.tree, use, job.options)
