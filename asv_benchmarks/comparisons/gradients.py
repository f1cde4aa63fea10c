"""Gradients beside diagonals, beside matfree, and through PyTorch and JAX."""

import argparse
import importlib.util
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import fastdiag as fd

from .measuring import side_by_side
from .rational import workloads


def through_torch(A, name, *arguments, **options):
    import torch

    import fastdiag.torch

    pattern, values = (torch.tensor(A.indptr), torch.tensor(A.indices)), torch.tensor(A.data)

    def call():
        T = torch.sparse_csr_tensor(*pattern, values.requires_grad_(), A.shape)
        torch.autograd.grad(getattr(fastdiag.torch, name)(T, *arguments, **options), values)

    return call


def through_jax(A, name, *arguments, **options):
    import jax
    from jax.experimental.sparse import BCSR

    import fastdiag.jax

    def loss(*arrays):
        return getattr(fastdiag.jax, name)(BCSR(arrays, shape=A.shape), *arguments, **options)

    jax.config.update("jax_enable_x64", True)
    call, arrays = jax.jit(jax.value_and_grad(loss)), jax.device_put((A.data, A.indices, A.indptr))
    return lambda: jax.block_until_ready(call(*arrays))


def matfree_seconds(A, exact, error):
    """Projected from one sample to an RMS error of each entry, at the fewest steps that serve."""
    import jax
    from jax.experimental.sparse import BCSR
    from matfree import decomp, funm

    jax.config.update("jax_enable_x64", True)
    data, *pattern = jax.device_put((A.data, A.indices, A.indptr))
    probe = np.random.default_rng(0).choice([-1.0, 1.0], A.shape[0])

    def sampler(steps):
        form = funm.integrand_funm_sym(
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="that holds workloads.py")
    made = workloads(parser.parse_args().folder)
    warnings.filterwarnings("ignore", "Sparse")
    lattice = made.anderson(1000, 1000).sorted_indices()
    for title, A, name, f, slope, rtol in [
        ("`logdet` of `field(500, 500)`", made.field(500, 500), "logdet", (), "inv", 1e-6),
        ("`logdet` of `matern(316)`", made.matern(316), "logdet", (), "inv", 1e-6),
        ("trace exp of `anderson(1000, 1000)`", lattice, "trace", ("exp",), "exp", 1e-8),
    ]:
        calls = [partial(fd.gradient, getattr(fd, name), A, *f, rtol=rtol)]
        calls.append(partial(fd.diagonal, A, slope, rtol=rtol))
        for extra, through in ("torch", through_torch), ("jax", through_jax):
            if importlib.util.find_spec(extra):
                calls.append(through(A.sorted_indices(), name, *f, rtol=rtol))
        ours, diagonal, *others = side_by_side(*calls, seconds=20)
        ratios = "; ".join(f"{one / ours:.2f}" for one in others)
        print(f"| {title} | {ours:.2f} | {ours / diagonal:.2f} | {ratios} |", flush=True)
    if not importlib.util.find_spec("matfree"):
        return print("matfree is not installed")
    call = partial(fd.gradient, fd.trace, lattice, "exp")
    exact = call(rtol=1e-9).value
    error = np.sqrt(np.mean((call(rtol=1e-3).value.data - exact.data) ** 2))
    ours, theirs = side_by_side(partial(call, rtol=1e-3))[0], matfree_seconds(lattice, exact, error)
    print(f"at an RMS error of {error:.2g}: {ours:.2f} s, and matfree {theirs:.2g} s (projected)")


if __name__ == "__main__":
    main()
