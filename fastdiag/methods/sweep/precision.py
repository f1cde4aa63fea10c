"""The error of taking the last steps in float32. They hold most slots, and have small weights.

For a real symmetric B of norm at most 2, and inner products of the vectors v_s.
"""

import numpy as np

from fastdiag.methods.sweep.schedule import SINGLE_SUM
from fastdiag.quantities.problem import Problem

_UNIT = 1.01 * 2.0**-24


def costs(problem: Problem, table: np.ndarray, dropped: np.ndarray) -> np.ndarray:
    """For each number of steps in float64, a bound on what the others add to the error.

    ``table[s - 1]`` has the weights of <v_s, v_s> and <v_s, v_s-1>. `dropped` bounds the norm of
    the slots that each step leaves out. Since some are, errors may grow as e_s = 2 e_s-1 + e_s-2.
    """
    enclosure, count = problem.approximation.enclosure, len(dropped)
    spread, terms = enclosure.spread / enclosure.capacity, problem.matrix.surrogate.longest_line + 4
    away, norms = np.zeros(count + 1), np.full(count + 1, 2.0)
    # Step 2 takes v_0 twice, but that has the norm 1 and no error.
    for s in range(1, count):
        carried = 2 * away[s - 1] + away[s - 2]
        away[s], norms[s] = carried + min(dropped[s], 2 + carried), 2 + carried
    double = np.arange(count)
    before, previous, total = np.zeros((3, count))
    for s in range(1, count):
        made = terms * _UNIT * (spread * (norms[s - 1] + previous) + norms[s - 2] + before)
        error = np.where(s > double, 2 * previous + before + made, _UNIT * norms[s])
        size, last, sums = norms[s] + error, norms[s - 1] + previous, (SINGLE_SUM + 1) * _UNIT
        square = (2 * error + sums * size) * size
        cross = error * last + previous * size + sums * size * last
        total += np.where(s > double, table[s - 1, 0] * square + table[s - 1, 1] * cross, 0)
        before, previous = previous, error
    return total


def first_within(errors: np.ndarray, room: float) -> tuple[int, float]:
    """The fewest steps in float64 whose error is within `room`, and that error."""
    double = int(np.argmax(errors <= max(room, 0)))
    return double, float(errors[double])
