"""Whole calls of each method."""

from functools import partial

import numpy as np
import scipy.sparse as sp

import fastdiag as fd

from .problems import SIZES, _Call, matrix


class Sweep(_Call):
    param_names = ["n", "degree", "pattern", "quantity"]
    params = (
        SIZES,
        [8, 20],
        ["chain", "square", "cube", "unsymmetric", "complex"],
        ["trace", "diagonal"],
    )
    method = "sweep"

    def prepare(self, n, degree, pattern, quantity):
        ask = getattr(fd, quantity)
        return partial(ask, matrix(pattern, n), "exp", method=self.method, degree=degree)


class Ball(Sweep):
    params = SIZES, [8, 16], ["mesh", "square", "unsymmetric"], ["trace", "diagonal"]
    method = "ball"


class Funm(_Call):
    param_names = ["n", "degree", "pattern", "method"]
    params = [4096, 46_656], [4, 12], ["chain", "square"], ["sweep", "ball"]

    def prepare(self, n, degree, pattern, method):
        return partial(fd.funm, matrix(pattern, n), "exp", method=method, degree=degree)


class Entries(_Call):
    param_names = ["n", "degree", "pattern", "method"]
    params = SIZES, [6, 14], ["chain", "square"], ["sweep", "ball", "submatrix", "krylov"]

    def prepare(self, n, degree, pattern, method):
        rows = np.random.default_rng(0).integers(0, n - 1, 32)
        return partial(
            fd.entries, matrix(pattern, n), "exp", rows, rows + 1, method=method, degree=degree
        )


class Probing(_Call):
    param_names = ["n", "degree", "pattern", "method"]
    params = (
        SIZES,
        [2, 5],
        ["square", "cube", "mesh"],
        ["full", "split", "stochastic-full", "stochastic-split"],
    )

    def prepare(self, n, degree, pattern, method):
        return partial(fd.trace, matrix(pattern, n), "exp", method=method, degree=degree, rng=0)


class Logdet(_Call):
    param_names = ["n", "pattern", "method"]
    params = [4096, 46_656], ["chain", "square", "cube"], ["direct", "stochastic-full", "deflated"]

    def prepare(self, n, pattern, method):
        return partial(fd.logdet, matrix(pattern, n, shift=7.1), method=method, rtol=1e-3, rng=0)


class Direct(_Call):
    param_names = ["n", "pattern", "quantity"]
    params = [4096, 46_656], ["chain", "square", "cube", "mesh", "complex"], ["diagonal", "slogdet"]

    def prepare(self, n, pattern, quantity):
        A = matrix(pattern, n)
        if quantity == "slogdet":
            return partial(fd.slogdet, A + 20 * sp.eye_array(n))
        return partial(fd.diagonal, A, fd.functions.resolvent(0.1j), method="direct")


class Apply(_Call):
    param_names = ["n", "vectors", "pattern"]
    params = SIZES, [1, 16], ["square", "mesh", "unsymmetric"]

    def prepare(self, n, vectors, pattern):
        return partial(fd.apply, matrix(pattern, n), "exp", np.ones((n, vectors)), method="krylov")


class Rational(_Call):
    param_names = ["n", "beta"]
    params = SIZES[:2], [10, 1000]

    def prepare(self, n, beta):
        f = fd.functions.fermi(0.0, beta)
        return partial(fd.diagonal, matrix("square", n), f, method="rational")


class Dense(_Call):
    param_names = ["n", "pattern"]
    params = [100, 729], ["chain", "unsymmetric"]

    def prepare(self, n, pattern):
        return partial(fd.diagonal, matrix(pattern, n), "exp", method="dense")


class Toeplitz(_Call):
    param_names = ["n", "degree", "chord"]
    params = [10**4, 10**9], [6, 20], [2, 20]

    def prepare(self, n, degree, chord):
        T = fd.Toeplitz({-chord: 0.5, -1: 1.0, 0: -3.0, 1: 1.0, chord: 0.5}, n)
        return partial(fd.toeplitz_funm, T, "exp", degree=degree)


class Planning(_Call):
    param_names = ["n", "pattern"]
    params = SIZES, ["square", "mesh"]

    def prepare(self, n, pattern):
        return partial(fd.plan, fd.trace, matrix(pattern, n), "exp")


class Gradient(_Call):
    param_names = ["n", "pattern", "f"]
    params = [4096, 46_656], ["square", "mesh", "unsymmetric"], ["exp", "log"]

    def prepare(self, n, pattern, f):
        return partial(fd.gradient, fd.trace, matrix(pattern, n) + 12 * sp.eye_array(n), f)


class Stencil(_Call):
    """Large enough at its last size for float32 steps, and for layers that repeat."""

    param_names = ["side", "disorder", "rtol"]
    params = [16, 100], [1.0, 0.0], [1e-3, 1e-6]

    def prepare(self, side, disorder, rtol):
        A = fd.gallery.lattice((side,) * 3, disorder=disorder, rng=0)
        return partial(fd.diagonal, A, "exp", rtol=rtol, method="sweep")


class Hubs(_Call):
    param_names = ["n", "method"]
    params = [2000, 50_000], ["deflated", "stochastic-diagonal"]

    def prepare(self, n, method):
        ends = (n * np.random.default_rng(0).random((2, 4 * n)) ** 2).astype(int)
        G = sp.csr_array((np.ones(4 * n), tuple(ends)), (n, n))
        G = (G + G.T).astype(bool).astype(float)
        if method == "deflated":
            return partial(fd.diagonal, G, "exp", rtol=1e-2, method=method, rng=0)
        shifted = sp.diags_array(1 + G.sum(axis=1)) - G
        return partial(fd.diagonal, shifted, "inv", atol=0.02, method=method, rng=0)


class Moments(_Call):
    param_names = ["n", "pattern"]
    params = SIZES, ["square", "mesh"]

    def prepare(self, n, pattern):
        return partial(fd.moments, matrix(pattern, n), 200, samples=4, rng=0)


class Tiny(_Call):
    param_names = ["n", "f"]
    params = [30, 64], ["exp", "cos"]

    def prepare(self, n, f):
        return partial(fd.funm, matrix("chain", n), f)
