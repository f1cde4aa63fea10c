"""The three-term Faber recurrence on vectors, for p(A) b and for Chebyshev moments."""
