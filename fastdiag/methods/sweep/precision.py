"""A bound on the rounding error of running the last steps of the sweep in float32.

The sweep runs Chebyshev's recurrence v_s = v_s-1 B - v_s-2 from v_0 = e_i^T, where B is A shifted
and scaled; step 2 subtracts 2 v_0. A *slot* is an entry of v_s that can be nonzero, and *pruning*
sets negligible slots to zero.

The last steps hold most of the slots, but their coefficients are small. The bound is for a real
symmetric B with ||B|| <= 2, so that ||v_s|| <= 2, and for a result that is a weighted sum of the
inner products <v_s, v_s> and <v_s, v_s-1>. All norms are 2-norms.
"""

import numpy as np

from fastdiag.methods.sweep.schedule import SINGLE_SUM
from fastdiag.quantities import Problem

# The unit roundoff u of float32. The factor 1.01 covers the terms of higher order in
# (1 + u)^k - 1 <= 1.01 k u, which holds for k u <= 0.01.
_UNIT_ROUNDOFF = 1.01 * 2.0**-24


def error_bounds(problem: Problem, table: np.ndarray, dropped: np.ndarray) -> np.ndarray:
    """For each d, a bound on the error of the result if all steps after step d are in float32.

    ``table[s - 1]`` bounds the weights of <v_s, v_s> and <v_s, v_s-1>, and ``dropped[s]`` the norm
    of the slots that step s leaves out.

    Leaving out slots spoils the stability of Chebyshev's recurrence, so errors are propagated by
    the triangle inequality. Let N_s bound the norm of the pruned v_s, and let m be the length of
    the longest row of A, plus 4. The error of v_s is at most e_s = u N_s for s <= d, which is that
    of the conversion, and for s > d

        e_s = 2 e_s-1 + e_s-2 + m u (|| |B| || (N_s-1 + e_s-1) + N_s-2 + e_s-2).

    With x = N_s + e_s, y = N_s-1 + e_s-1 and g = (SINGLE_SUM + 1) u for the summation, the two
    inner products err by at most (2 e_s + g x) x and e_s y + e_s-1 x + g x y.
    """
    enclosure, count = problem.approximation.enclosure, len(dropped)
    # || |B| || and m. The surrogate is a stored matrix with the rows of A, even if A is implicit.
    spread, terms = enclosure.spread / enclosure.capacity, problem.matrix.surrogate.longest_line + 4
    # `pruning[s]` bounds the distance of the pruned v_s from the exact one. The last items of both
    # arrays stand for step -1. Step 2 takes v_0 twice, but that has the norm 1 and no error.
    pruning, norms = np.zeros(count + 1), np.full(count + 1, 2.0)
    for s in range(1, count):
        carried = 2 * pruning[s - 1] + pruning[s - 2]
        pruning[s], norms[s] = carried + min(dropped[s], 2 + carried), 2 + carried
    d, g = np.arange(count), (SINGLE_SUM + 1) * _UNIT_ROUNDOFF
    penultimate, previous, total = np.zeros((3, count))  # e_s-2, e_s-1 and the bound, for each d
    for s in range(1, count):
        y = norms[s - 1] + previous
        local = terms * _UNIT_ROUNDOFF * (spread * y + norms[s - 2] + penultimate)
        error = np.where(s > d, 2 * previous + penultimate + local, _UNIT_ROUNDOFF * norms[s])
        x = norms[s] + error
        square, cross = (2 * error + g * x) * x, error * y + previous * x + g * x * y
        total += np.where(s > d, table[s - 1, 0] * square + table[s - 1, 1] * cross, 0)
        penultimate, previous = previous, error
    return total


def first_within(errors: np.ndarray, allowed: float) -> tuple[int, float]:
    """The fewest steps in float64 whose error is at most `allowed`, and that error.

    `errors` comes from `error_bounds`. Its last item is 0, so there always is such a number.
    """
    double_steps = int(np.argmax(errors <= max(allowed, 0)))
    return double_steps, float(errors[double_steps])
