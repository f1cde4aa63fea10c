"""Random Toeplitz matrices whose edges meet, and whose offsets may lie near n."""

from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st

from oracles.algorithm2 import toeplitz_array


class Case(NamedTuple):
    diagonals: dict
    n: int
    wrap: bool

    @property
    def array(self):
        return toeplitz_array(*self)

    def build(self, toeplitz_class):
        return (toeplitz_class.circulant if self.wrap else toeplitz_class)(self.diagonals, self.n)


@st.composite
def cases(draw, sizes=(1, 2, 3, 5, 8, 13, 30), blocks=(1, 1, 2, 3), hermitian=None):
    n, b = draw(st.sampled_from(sizes)), draw(st.sampled_from(blocks))
    pool = [r for r in range(1 - n, n) if min(abs(r), n - abs(r)) < 4 or abs(r) == n // 2]
    offsets = draw(st.lists(st.sampled_from(pool), min_size=1, max_size=4, unique=True))
    rng, imaginary = (
        np.random.default_rng(draw(st.integers(0, 999))),
        draw(st.sampled_from([0, 1j])),
    )
    parts = rng.uniform(-0.7, 0.7, (len(offsets), 2, b, b)) / b
    diagonals = {r: x + imaginary * y for r, (x, y) in zip(offsets, parts, strict=True)}
    if draw(st.booleans()) if hermitian is None else hermitian:
        zero = np.zeros((b, b))
        diagonals = {
            r: diagonals.get(r, zero) + diagonals.get(-r, zero).conj().T
            for r in {*offsets, *(-r for r in offsets)}
        }
    return Case(diagonals, n, draw(st.booleans()))
