"""Entries of p(A) by a three-term recurrence on balls in the graph of A.

Let B = (A - center) / capacity, and let p = sum_s c_s F_s(B) be a truncated Faber series (on an
interval, a Chebyshev series). The vector v_s = F_s(B) e_i vanishes beyond graph distance s from i,
so the recurrence needs only the principal submatrix on a ball about i. A breadth-first search
finds that ball for a *cluster* of nearby rows, which then run together, one in each SIMD lane.

The method `sweep` runs the same recurrence on sets of offsets, which needs few nonzero diagonals.
This one needs only small balls, however the rows are numbered.
"""

from fastdiag.methods.ball.method import estimate
