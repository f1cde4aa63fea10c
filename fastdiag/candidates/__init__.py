"""What methods are made of: their records, and the candidates that several of them build alike."""

from fastdiag.candidates.polynomial import polynomial_candidate
from fastdiag.candidates.records import Budget, Candidate, Estimate, Method, Restatement
