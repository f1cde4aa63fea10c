"""The kernel polynomial method: Chebyshev moments of A, and traces and densities from them."""

from fastdiag.methods.moments import densities, making, reading
