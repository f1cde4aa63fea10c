"""The multifrontal method of Duff and Reid (1983), with selected inversion and triangular solves.

`dissection`, `minimum_degree` and `scaling` prepare the matrix, and `symbolic` builds the assembly
tree. `elimination`, `inversion` and `substitution` are the numerical passes over that tree. They
build on `assembly`, `pivot_block` and `blocks`. `layout` describes their storage: read it first.
"""
