"""The records of a method and of a candidate, and the parts that several methods share."""

from fastdiag.candidates.polynomial import polynomial_candidate
from fastdiag.candidates.records import (
    BEST_EFFORT,
    ONE_PLANNING,
    Budget,
    Candidate,
    Estimate,
    Method,
    Restatement,
)
