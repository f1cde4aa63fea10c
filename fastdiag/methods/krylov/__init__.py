"""The `krylov` method: f(A) times vectors, and so a few rows or columns of f(A).

`faber` sums a Faber or Chebyshev series on a proven enclosure of the spectrum. It has an a priori
error bound, and the cheapest steps. `projection` uses Lanczos or Arnoldi, which adapt to the
spectrum. `stepping` splits exp(tA) b into time steps, where t is large and A is not Hermitian.
"""

from fastdiag.methods.krylov import faber, projection, stepping
