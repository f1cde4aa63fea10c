"""Check lines of text against a finite automaton."""

import numpy as np

from fastdiag_kernels.support.compiler import serial


@serial
def count_valid_lines(text: np.ndarray, cuts: np.ndarray, table: np.ndarray) -> int:
    """The number of lines in `text`, or -1 if the automaton rejects one of them.

    `text` is uint8, and the five uint64 `cuts` are line starts that split it into four parts.
    ``table[state + byte]`` is the next state, a multiple of 256. A line leads from state 0 back
    to 0, and a rejected one to a state with no way out. The parts advance in step, because each
    look-up waits for the one before it. The cost is one look-up a byte.
    """
    steps = cuts[4]
    for part in range(4):
        if cuts[part + 1] - cuts[part] < steps:
            steps = cuts[part + 1] - cuts[part]
    start_a, start_b, start_c, start_d = cuts[0], cuts[1], cuts[2], cuts[3]
    a = b = c = d = np.uint16(0)
    for at in range(steps):
        a = table[a + text[start_a + at]]
        b = table[b + text[start_b + at]]
        c = table[c + text[start_c + at]]
        d = table[d + text[start_d + at]]
    for part in range(4):  # finish each part alone; its state has been rotated into a
        for at in range(cuts[part] + steps, cuts[part + 1]):
            a = table[a + text[at]]
        if a != 0:
            return -1
        a, b, c = b, c, d
    lines = 0  # counted without a branch, so that the loop is vectorised
    for at in range(cuts[0], cuts[4]):
        lines += text[at] == 10
    return lines
