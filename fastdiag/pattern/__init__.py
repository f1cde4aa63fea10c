"""What follows from the sparsity pattern of A alone: index sets, partitions and colourings.

The notation is that of sections 3 to 5 of the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024).
The offset of an entry (i, j) is j - i.

    ND(A)     the offsets of the nonzero diagonals of A
    S_k       the offsets on which A^k may be nonzero: the k-fold sums of elements of ND(A)
    U_k       the union of S_0 to S_k, called the reach: it holds ND(p(A)) for any p of degree k
    delta_ij  the integers on walks of at most k steps from i to j, each step an offset in ND(A)
    Delta_ij  those of delta_ij from 0 to n - 1: entry (i, j) of p(A) depends only on the
              principal submatrix of A with these indices
"""
