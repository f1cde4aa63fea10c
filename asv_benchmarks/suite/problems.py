"""The matrices of the suite, and the base of its benchmarks."""

import fastdiag as fd

SIZES = [4096, 262_144]


def matrix(pattern, n, shift=0.0):
    """`n` is a sixth power, so that it makes a square and a cube."""
    if pattern == "mesh":
        return fd.gallery.mesh(n, rng=0)
    if pattern == "unsymmetric":
        return fd.gallery.multidiagonal(n, [-64, -1, 0, 1, 3], rng=0)
    if pattern == "complex":
        return fd.gallery.multidiagonal(n, [0, 1, 64], hermitian=True, dtype=complex, rng=0)
    dimensions = {"chain": 1, "square": 2, "cube": 3}[pattern]
    shape = (round(n ** (1 / dimensions)),) * dimensions
    return fd.gallery.lattice(shape, disorder=1.0, shift=shift, rng=0)


class _Call:
    """Times and weighs what `prepare` returns, after a call that compiles. asv skips this base."""

    def setup(self, *parameters):
        self.call = self.prepare(*parameters)
        self.call()

    def time_call(self, *parameters):
        self.call()

    def peakmem_call(self, *parameters):
        self.call()
