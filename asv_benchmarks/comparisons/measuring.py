"""Times side by side, peak memory, and the projection of a sampling peer to a given accuracy."""

import gc
import time
import tracemalloc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fastdiag.runtime import threads


def side_by_side(*calls: Callable[[], object], rounds: int = 5, seconds: float = 6) -> list[float]:
    """The least time of each call over interleaved rounds. Long calls run fewer times."""
    times = [[_timed(call)] for call in calls]
    start = time.perf_counter()
    for _ in range(rounds):
        for own, call in zip(times, calls, strict=True):
            if len(own) == 1 and own[0] < 20 or own[-1] < seconds / 2:
                own.append(_timed(call))
        if time.perf_counter() - start > seconds:
            break
    return [min(own) for own in times]


def _timed(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def peak_memory(call: Callable[[], object]) -> int:
    """Bytes that NumPy and Python allocate at most during a call that has run before."""
    call()
    gc.collect()
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def csr_bytes(A) -> int:
    return A.data.nbytes + A.indices.nbytes + A.indptr.nbytes


def least_lanczos_steps(A, f, error: float) -> int:
    """The fewest steps with which the quadrature of a random probe is within `error`."""
    current = np.random.default_rng(0).choice([-1.0, 1.0], A.shape[0]) / np.sqrt(A.shape[0])
    previous, alphas, betas, values = 0.0, [], [0.0], []
    while len(values) < 12 or abs(values[-1] - values[len(values) * 2 // 3]) > error / 20:
        image = A @ current - betas[-1] * previous
        alphas.append(current @ image)
        image -= alphas[-1] * current
        nodes, vectors = scipy.linalg.eigh_tridiagonal(alphas, betas[1:])
        values.append(A.shape[0] * vectors[0] ** 2 @ f(nodes))
        betas.append(np.linalg.norm(image))
        previous, current = current, image / betas[-1]
    return max(
        int(np.flatnonzero(np.abs(np.array(values) - values[-1]) > error).max(initial=0)) + 2, 2
    )


class Sampling(NamedTuple):
    """What a peer's run shows of one sample."""

    seconds: float
    deviation: float
    steps: int

    def projected(self, error: float) -> float:
        """Seconds for an RMS error of `error`, with the quadrature's bias left out of it."""
        return self.seconds * max((self.deviation / error) ** 2, 1)


def imate_sampling(A, name: str, steps: int, samples: int) -> Sampling:
    """On all threads, without reorthogonalisation, by its own clock, which leaves set-up out."""
    import imate
    import scipy.sparse as sp

    function = {"exp": imate.trexp, "log": imate.logdet}[name]
    operator, runs = imate.Matrix(sp.csr_matrix(A)), []
    for seed in range(2):
        _, info = function(
            operator,
            method="slq",
            lanczos_degree=steps,
            min_num_samples=samples,
            max_num_samples=samples,
            orthogonalize=0,
            num_threads=threads.count(),
            return_info=True,
            seed=seed + 1,
        )
        runs.append((info["time"]["alg_wall_time"], np.ravel(info["convergence"]["samples"])))
    seconds, values = zip(*runs, strict=True)
    return Sampling(min(seconds) / samples, float(np.std(values, ddof=1)), steps)


def primate_sampling(A, name: str, steps: int, samples: int) -> Sampling:
    """scikit-primate on one thread, with its time divided by the number of threads."""
    import scipy.sparse as sp
    from primate.operators import MatrixFunction

    function = MatrixFunction(sp.csr_matrix(A), fun=name, deg=steps, orth=0)
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (samples, A.shape[0])).T
    start = time.perf_counter()
    values = function.quad(probes)
    seconds = (time.perf_counter() - start) / samples / threads.count()
    return Sampling(seconds, float(np.std(values, ddof=1)), steps)


def matfree_seconds(A, exact, error):
    """Projected from one sample to an RMS error of each entry, at the fewest steps that serve."""
    import jax
    from jax.experimental.sparse import BCSR
    from matfree import decomp, funm

    jax.config.update("jax_enable_x64", True)
    data, *pattern = jax.device_put((A.data, A.indices, A.indptr))
    probe = np.random.default_rng(0).choice([-1.0, 1.0], A.shape[0])

    def sampler(steps):
        form = funm.monte_carlo_funm_sym(
            funm.dense_funm_sym_eigh(jax.numpy.exp), decomp.tridiag_sym(steps, reortho="none")
        )
        call = jax.jit(
            jax.grad(lambda v, z, *p: form(lambda x, v: BCSR((v, *p), shape=A.shape) @ x, z, v))
        )
        return lambda: np.asarray(call(data, probe, *pattern))

    limit = sampler(20)()
    call = next(one for one in map(sampler, range(4, 21)) if np.std(one() - limit) < error)
    # A is symmetric, so the mean of a mirrored pair is the better sample.
    sample = type(A)((limit, A.indices, A.indptr))
    deviation = np.sqrt(((sample + sample.T) / 2 - exact).power(2).sum() / A.nnz)
    return side_by_side(call)[0] * (deviation / error) ** 2
