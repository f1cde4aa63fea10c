"""Polynomial and rational approximations of f, with bounds or estimates of their errors at A."""

from fastdiag.approximation.polynomial import Approximation
from fastdiag.approximation.series import Series
