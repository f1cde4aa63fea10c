"""The `rational` method: f(A) from shifted inverses of A, all on one analysis."""

from fastdiag.methods.rational import counting, expansion, shift_invert
