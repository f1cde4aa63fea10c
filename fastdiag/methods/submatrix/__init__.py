"""Entries of f(A) from dense functions of small principal submatrices.

This is section 4 of the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024). The delta set D of an
entry (i, j) holds all indices on walks of length at most k from i to j, and follows from the
offsets of A's nonzero diagonals. Any polynomial p of degree k has the same entry (i, j) at A and at
A[D, D], and the numerical range W(A) contains that of A[D, D]. So the entries of f(A) and f(A[D,
D]) differ by at most

    2 Q min_p max over W(A) of |f - p|,

where Q is 1 for a Hermitian A, and otherwise 1 + sqrt(2), by the Crouzeix-Palencia theorem.
"""

from fastdiag.methods.submatrix.method import estimate
