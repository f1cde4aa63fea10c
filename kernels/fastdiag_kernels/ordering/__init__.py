"""The permutations and scalings that prepare a sparse matrix for its factorisation.

`pieces`, `separators` and `minimum_degree` give a fill-reducing order for any graph, and `grids`
for a lattice. `matching`, `blocks` and `scaling` bring large entries to the diagonal, and the
matrix to block triangular form.
"""
