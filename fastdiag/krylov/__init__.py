"""The Lanczos and the Arnoldi iteration, which all that needs a Krylov subspace shares."""

from fastdiag.krylov.arnoldi import Arnoldi
from fastdiag.krylov.lanczos import Lanczos, norm
