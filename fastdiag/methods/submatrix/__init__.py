"""The paper's section 4: an entry of f(A) from the dense f of A[Delta, Delta]."""

from fastdiag.methods.submatrix.method import estimate
