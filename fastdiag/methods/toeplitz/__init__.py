"""The paper's Algorithm 2: f of a Toeplitz matrix from one submatrix whose size ignores n."""

from fastdiag.candidates import Candidate
from fastdiag.candidates.bracketing import bracketed
from fastdiag.core import Staged
from fastdiag.matrix.recognition import toeplitz_runs
from fastdiag.methods.toeplitz import adaptive, bounded
from fastdiag.quantities import Problem


def estimate(problem: Problem) -> Staged[Candidate]:
    """Most matrices are declined here, before the cost of planning a bracket."""
    toeplitz_runs(problem.matrix, explain=problem.options.is_forced)
    return (yield from bracketed(bounded.estimate)(problem))
