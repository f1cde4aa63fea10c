"""The paper's stochastic split estimator: the split one with random signs in place of 1_P.

Its mean is the sum of the diagonals of f(A[Delta_P, Delta_P]) on P. The entries between two rows
of a part now cancel, where with equal signs they may add up.
"""

import numpy as np

from fastdiag.methods.offer import Offer
from fastdiag.methods.probing.degrees import ByDegree
from fastdiag.methods.probing.partition import Partition
from fastdiag.methods.probing.quadrature import Goal
from fastdiag.methods.probing.statistics import Round
from fastdiag.quantities.problem import Problem


class StochasticSplit(ByDegree):
    name, split, random = "stochastic-split", True, True

    def estimate(self, partition: Partition, goal: Goal, budget: float) -> Round:
        samples = np.full(len(partition.sizes), self.samples)
        on_submatrices = self.sampler.runner(partition, split=True)
        return self.sampler.round(on_submatrices, samples, True, goal, budget)


def offer(problem: Problem, ceiling: float) -> Offer:
    return StochasticSplit(problem, ceiling).offer()
