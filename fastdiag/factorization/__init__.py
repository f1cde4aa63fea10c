"""Sparse triangular factors: orders, the tree of fronts, and what follows from the factors."""
