"""Kernels for the index sets of the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024).

They compute the sets S_k on bitsets, the delta sets, the partition of Algorithm 1, and the runs of
Algorithm 2. A is n by n, and the offset of an entry (i, j) is j - i.

    ND(A)     the offsets of the nonzero diagonals of A
    S_k       the offsets on which A^k may be nonzero: S_0 = {0}, and S_k = S_(k-1) + ND(A),
              less the sums of magnitude n or more
    U_k       the union of S_0 to S_k, called `reach`
    depth(x)  the least l for which x is in S_l
    delta_ij  the integers i + x with depth(x) + depth(j - i - x) <= k
    Delta_ij  those of delta_ij from 0 to n - 1. For p of degree k, entry (i, j) of p(A) depends
              only on the principal submatrix of A with these indices.
"""
