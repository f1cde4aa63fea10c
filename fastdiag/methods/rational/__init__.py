"""The `rational` method: f(A) from shifted inverses of A, which share one symbolic analysis.

`expansion` sums partial fractions, `counting` gives the trace of a step function from the inertia,
and `shift_invert` runs Arnoldi on one shifted inverse.
"""

from fastdiag.methods.rational import counting, expansion, shift_invert
