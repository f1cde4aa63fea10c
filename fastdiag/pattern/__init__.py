"""The nonzero diagonals of a matrix and of its powers: the paper's sections 3 and 4."""
