"""The paper's Algorithm 2: f of a Toeplitz matrix from one submatrix whose size ignores n."""

from fastdiag.methods.toeplitz import adaptive, bounded
