"""The paper's split estimator: the sum over the parts P of 1_P^T f(A[Delta_P, Delta_P]) 1_P.

Delta_P unites the delta sets of the rows of P, so a polynomial of degree k has the same diagonal
there as at A. The bound is that of the full estimator.
"""

import numpy as np

from fastdiag.methods.offer import Offer
from fastdiag.methods.probing.degrees import ByDegree
from fastdiag.methods.probing.partition import Partition
from fastdiag.methods.probing.quadrature import Goal
from fastdiag.methods.probing.statistics import Round
from fastdiag.quantities.problem import Problem


class Split(ByDegree):
    name, split = "split", True

    def estimate(self, partition: Partition, goal: Goal, budget: float) -> Round:
        one_each = np.ones(len(partition.sizes), int)
        on_submatrices = self.sampler.runner(partition, split=True)
        return self.sampler.round(on_submatrices, one_each, False, goal, budget)


def offer(problem: Problem, ceiling: float) -> Offer:
    return Split(problem, ceiling).offer()
