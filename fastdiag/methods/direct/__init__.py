"""The `direct` method: the log determinant and the inverse of A - zI, from triangular factors."""

from fastdiag.methods.direct.pricing import offer, sure_win

__all__ = ["offer", "sure_win"]
