"""What is wanted of f(A), one class for each quantity, and the `Problem` that asks for it."""

from fastdiag.quantities.base import Feature, Kind, Need, Quantity
from fastdiag.quantities.entries import EntryList
from fastdiag.quantities.outcome import Outcome, magnitudes
from fastdiag.quantities.problem import Problem
from fastdiag.quantities.products import Products
