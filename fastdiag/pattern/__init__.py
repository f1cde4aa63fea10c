"""The nonzero diagonals of a matrix and of its powers: the paper's sections 3 and 4."""

from fastdiag.pattern.diagonal_pattern import DiagonalPattern

__all__ = ["DiagonalPattern"]
