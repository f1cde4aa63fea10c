"""The Lanczos and the Arnoldi iteration on one vector, for f(A) b and for spectral estimates."""

from fastdiag.krylov.arnoldi import Arnoldi
from fastdiag.krylov.lanczos import Lanczos, norm
