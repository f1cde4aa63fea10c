"""Single kernels, each through its thinnest caller. The recurrences are in `methods`."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io

import fastdiag as fd
from fastdiag.matrix.bands import Layout
from fastdiag.matrix.recognition import toeplitz_runs
from fastdiag.matrix.stored import stored_matrix
from fastdiag.methods.ball import method as ball
from fastdiag.pattern import colouring
from fastdiag.sampling.batched_lanczos import BatchedLanczos, PackedMatrix, new_block
from fastdiag_kernels.krylov import quadrature

from .problems import SIZES, _Call, matrix


class Survey(_Call):
    param_names = ["n", "pattern"]
    params = SIZES, ["square", "mesh", "unsymmetric"]

    def prepare(self, n, pattern):
        return partial(stored_matrix, matrix(pattern, n))


class Bands(_Call):
    param_names = ["n", "pattern"]
    params = SIZES, ["chain", "cube", "complex"]

    def prepare(self, n, pattern):
        A = stored_matrix(matrix(pattern, n))
        return partial(Layout.of(A, 0.0, 1.0).bands, A.csr, 0, n)


class Renumbering(_Call):
    param_names = ["n"]
    params = (SIZES,)

    def prepare(self, n):
        A = stored_matrix(matrix("mesh", n))
        return lambda: ball._renumbered(A.on_account(A.memory))


class Powers(_Call):
    param_names = ["n", "degree", "way"]
    params = [4096, 10**6], [4, 20], ["bitset", "recursive", "fft"]

    def prepare(self, n, degree, way):
        offsets = np.random.default_rng(0).integers(-n // 200, n // 200, 30)
        return lambda: fd.DiagonalPattern(offsets, n).power(degree, way)


class Sets(_Call):
    param_names = ["n", "degree", "pattern", "kernel"]
    params = SIZES, [2, 6], ["square", "cube"], ["delta", "algorithm 1", "distance"]

    def prepare(self, n, degree, pattern, kernel):
        A = matrix(pattern, n)
        fresh = partial(fd.DiagonalPattern, fd.DiagonalPattern.from_matrix(A).offsets, n)
        return {
            "delta": lambda: fresh().delta(n // 2, n // 2 + 1, 4 * degree),
            "algorithm 1": lambda: fresh().partition(degree),
            "distance": partial(colouring.by_distance, A.indptr, A.indices, degree),
        }[kernel]


class Lanczos(_Call):
    param_names = ["n", "steps", "pattern"]
    params = SIZES, [10, 40], ["square", "cube", "mesh", "complex"]

    def prepare(self, n, steps, pattern):
        A = stored_matrix(matrix(pattern, n))
        source, signs = PackedMatrix.of(A), np.random.default_rng(0).choice([-1.0, 1.0], (n, 8))

        def call():
            probes = new_block(n, A.dtype)
            probes[:] = signs
            BatchedLanczos(source, probes, np.zeros(0, np.uint8)).extend(steps)

        return call


class Quadrature(_Call):
    param_names = ["steps"]
    params = ([20, 500],)

    def prepare(self, steps):
        nodes, couplings = np.random.default_rng(0).uniform(0, 1, (2, 8, steps))
        return lambda: quadrature.gauss_rules(nodes.copy(), couplings.copy(), np.nan, 0 * nodes)


class Runs(_Call):
    param_names = ["n", "kernel"]
    params = SIZES, ["recognise", "tocsr", "multiply"]

    def prepare(self, n, kernel):
        A = fd.gallery.ring_laplacian(n, 5) / 10
        F, stored = fd.toeplitz_funm(A, "exp").value, stored_matrix(A)
        return {
            "recognise": partial(toeplitz_runs, stored, explain=False),
            "tocsr": F.tocsr,
            "multiply": partial(F.matvec, np.ones(n)),
        }[kernel]


class Load(_Call):
    param_names = ["n"]
    params = (SIZES,)

    def prepare(self, n):
        self.folder = tempfile.TemporaryDirectory()
        path = Path(self.folder.name, "A.mtx")
        scipy.io.mmwrite(path, matrix("square", n))
        return partial(fd.load, path)

    def teardown(self, n):
        self.folder.cleanup()
