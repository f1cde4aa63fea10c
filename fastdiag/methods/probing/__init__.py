"""Probing estimators of the trace and the diagonal of f(A), and their stochastic relatives.

Probing partitions the rows, and applies f(A) to vectors that are each nonzero on one part. The
first two modules hold the estimators of the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024).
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
