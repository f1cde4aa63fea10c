"""The paper's probing estimators, and their stochastic relatives for traces and diagonals.

by_degree            the full, split and stochastic split estimators of a trace
stochastic_full      the stochastic full estimator, whose degree `variance` chooses
control_variate      Hutchinson's estimator with a polynomial control variate
recovery             the diagonal, or all entries, from products with indicator vectors
stochastic_diagonal  the diagonal from Rademacher vectors
"""

from fastdiag.methods.probing import (
    by_degree,
    control_variate,
    recovery,
    stochastic_diagonal,
    stochastic_full,
)
