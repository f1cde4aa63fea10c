"""Scalar functions, enclosures of the spectrum, and polynomials with known error."""
