"""Entries of p(A) for a matrix with few nonzero diagonals, by a recurrence on its sparse rows.

Let B = (A - center) / capacity, and let p = sum_s c_s F_s(B) be a truncated Faber series (on an
interval, a Chebyshev series). Row i of F_s(B) follows from the three-term recurrence

    v_0 = e_i^T,    v_s = v_s-1 B + gamma_s v_s-2.

By the lemmas of the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024), v_s[i + u] vanishes unless
u is in U_s, the sums of at most s offsets of A's diagonals. And an entry (i, j) of p(A) depends
only on its delta set, the indices on walks from i to j that are no longer than the degree. Both
sets are the same for all rows, up to a shift. So the work of a row is planned once, and then swept
over all rows, a *tile* of consecutive rows at a time in SIMD.

A *slot* is one offset u at one step s, and stands for v_s[i + u]. The modules, in order of use:

    method      the cost estimate, and the division of the rows into chunks
    supports    the slots of each step, their dependencies, and bounds on them
    pruning     which slots to compute; `precision` bounds the error of doing some in float32
    schedule    the tables that the kernels follow
    source      runs the chunks and assembles the result; `chunks` is the work on one of them
"""

from fastdiag.methods.sweep.method import estimate
