"""The `direct` method: the log determinant and the inverse of A - zI, from triangular factors."""

from fastdiag.methods.direct.pricing import offer, serves, sure_win
from fastdiag.methods.direct.source import with_cause

__all__ = ["offer", "serves", "sure_win", "with_cause"]
