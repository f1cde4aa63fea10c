"""True and reported errors, on lattices whose eigenvalues are known."""

import numpy as np

import fastdiag as fd


class Errors:
    param_names = ["side", "degree", "method"]
    params = (
        [32, 256],
        [4, 10],
        ["sweep", "ball", "full", "split", "stochastic-full", "stochastic-split"],
    )
    unit = "relative error"

    def setup(self, side, degree, method):
        line = 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
        self.exact = np.exp(line).sum() ** 2
        A = fd.gallery.lattice((side, side))
        self.result = fd.trace(A, "exp", method=method, degree=degree, rng=0)

    def track_true(self, *parameters):
        return abs(self.result.value / self.exact - 1)

    def track_reported(self, *parameters):
        return self.result.error / self.exact
