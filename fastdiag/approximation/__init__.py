"""Enclosures of the spectrum, and polynomials with known error."""
