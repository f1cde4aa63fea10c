"""The paper's probing estimators, and their stochastic relatives for traces and diagonals."""

from fastdiag.methods.probing import (
    by_degree,
    control_variate,
    recovery,
    stochastic_diagonal,
    stochastic_full,
)
