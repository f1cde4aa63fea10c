"""Sparse multifrontal factorisation: orderings, factors, selected inversion and error analysis."""
