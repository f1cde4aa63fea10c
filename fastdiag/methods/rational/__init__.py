"""The `rational` method: f(A) as a sum of shifted inverses, all on one analysis."""

from fastdiag.methods.rational.pricing import offer, sure_win

__all__ = ["offer", "sure_win"]
