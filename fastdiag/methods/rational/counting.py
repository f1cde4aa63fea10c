"""The trace of a step function: the eigenvalues below its jump, by Sylvester's law of inertia.

For a Hermitian A, the number of negative pivots of A - s I is the number of eigenvalues below s, up
to the backward error of the factors. The count is exact, since equal counts at shifts on both sides
of the jump prove a gap in the spectrum around it.
"""

from collections.abc import Iterator

import numpy as np

from fastdiag.candidates import Budget, Candidate, factorising
from fastdiag.core import Staged, Unsuitable
from fastdiag.methods.rational import spectrum
from fastdiag.methods.rational.inertia import InertiaCounter
from fastdiag.quantities import Outcome, Problem

_FACTORISATIONS = 3  # for each step function: at its jump, and on both sides


def estimate(problem: Problem) -> Staged[Candidate]:
    matrix, count = problem.matrix, _FACTORISATIONS * len(problem.functions)
    if not all(function.jump for function in problem.functions):
        raise Unsuitable("it counts eigenvalues only for steps")
    # `times` is the work in real Cholesky factorisations. An indefinite one counts as two.
    tree = yield from factorising.analysed(problem, times := 2 * count * matrix.real_terms)

    def run(budget: Budget) -> Iterator[Outcome]:
        counter, survey = InertiaCounter(matrix, tree), problem.shared(spectrum.survey)
        gaps = [spectrum.gap(survey, counter, f.poles[0].real, f) for f in problem.functions]
        value = np.array([float(gap.below) for gap in gaps])
        yield Outcome(value, 0 * value, "bound", info={"fill": tree.size})

    memory = 2.5 * factorising.InversionCost(tree, 0, 1).memory(matrix, False)
    work = times * tree.work + count * factorising.overhead(matrix)
    return Candidate(run, work, memory, "bound", remedy=factorising.REMEDY, final=True)
