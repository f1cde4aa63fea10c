"""The `krylov` method: f(A) times vectors, and so a few rows or columns of f(A).

A polynomial on a proven enclosure gives a bound, and its steps are the cheapest. Lanczos and
Arnoldi adapt to the spectrum instead. A long exponential goes in steps of time.
"""

from fastdiag.methods.krylov import faber, projection, stepping
