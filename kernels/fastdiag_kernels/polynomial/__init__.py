"""The evaluation of polynomials in a matrix, mostly by a three-term recurrence."""
