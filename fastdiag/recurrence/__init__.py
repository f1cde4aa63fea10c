"""The three-term recurrence on vectors, for products with f(A) and for moments."""
