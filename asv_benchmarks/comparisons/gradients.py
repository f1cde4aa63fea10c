"""Gradients beside diagonals, and through PyTorch and JAX."""

import argparse
import importlib.util
import warnings
from functools import partial
from pathlib import Path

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


if __name__ == "__main__":
    main()
