"""The paper's full estimator: the sum over the parts P of 1_P^T f(A) 1_P.

No polynomial of degree k couples two rows of a part, so for those it is the trace. For any f it is
within 2n times the error of the best such polynomial.
"""

import numpy as np

from fastdiag.methods.offer import Offer
from fastdiag.methods.probing import recovery
from fastdiag.methods.probing.degrees import ByDegree
from fastdiag.methods.probing.partition import Partition
from fastdiag.methods.probing.quadrature import Goal
from fastdiag.methods.probing.statistics import Round
from fastdiag.quantities.diagonal import Diagonal, Trace
from fastdiag.quantities.entries import Whole
from fastdiag.quantities.problem import Problem


class Full(ByDegree):
    name = "full"

    def estimate(self, partition: Partition, goal: Goal, budget: float) -> Round:
        one_each = np.ones(len(partition.sizes), int)
        on_all_of_a = self.sampler.runner(partition)
        return self.sampler.round(on_all_of_a, one_each, False, goal, budget)


def offer(problem: Problem, ceiling: float) -> Offer:
    problem.require(Trace, Diagonal, Whole)
    return (
        Full(problem, ceiling).offer() if problem.need.summed else recovery.offer(problem, ceiling)
    )
