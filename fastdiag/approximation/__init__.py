"""Polynomials and rational functions that stand in for f, with known errors."""

from fastdiag.approximation.polynomial import Approximation
from fastdiag.approximation.series import Series
