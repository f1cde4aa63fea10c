"""The multifrontal method of Duff and Reid (1983), with selected inversion and triangular solves.

`symbolic` builds the assembly tree. `elimination`, `inversion` and `substitution` are the numerical
passes over it. They build on `assembly`, on the dense factorisations in `cholesky` and `pivoting`,
and on `blocks`. `layout` describes their storage: read it first.
"""
