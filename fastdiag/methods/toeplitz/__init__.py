"""f of a sparse Toeplitz matrix T, at a cost independent of its order n.

This is Algorithm 2 of the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024). A polynomial p(T) of
degree k is nonzero only on the diagonals in U_k, the sums of at most k offsets of T's nonzero
diagonals. It is constant along each of them except near the edges. So each diagonal falls into a
few *runs* of equal entries. One representative of each run is computed from a principal submatrix
of T, whose indices the paper calls Delta_G.

    layout       U_k, the runs, and Delta_G
    algorithm2   the algorithm itself
    values       the representatives, from the submatrix
    reading      each quantity and its error, from the runs
    cost_model   the predicted work and memory
    bounded      the method where a polynomial approximates f with an error bound
    adaptive     the method where none does, so that k rises until the entries converge
"""

from fastdiag.methods.toeplitz import adaptive, bounded
