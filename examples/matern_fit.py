"""Fit the range, the scale and the noise of a Matern field by L-BFGS, in PyTorch.

The field has the precision Q = tau^2 (kappa^2 I + L)^2 on a lattice with the Laplacian L, and each
node is seen once, with noise of deviation sigma.
"""

import numpy as np
import scipy.sparse as sp
import torch

import fastdiag as fd
import fastdiag.torch

TRUTH = {"kappa": 0.3, "tau": 0.5, "sigma": 0.4}


def fit(side=317):
    L = 4 * sp.eye_array(side**2) - abs(fd.gallery.lattice((side, side)))
    square = sp.csr_array(L @ L).sorted_indices().tocoo()
    places = torch.tensor(np.array(square.coords, np.int64))
    # The values of I, L and L^2, each on the pattern of L^2.
    terms = np.array([square.row == square.col, sp.csr_array(L)[square.coords], square.data])
    terms = torch.tensor(terms)

    def precision(kappa, tau):
        return tau**2 * (kappa**4 * terms[0] + 2 * kappa**2 * terms[1] + terms[2])

    def matrix(values):
        return torch.sparse_coo_tensor(places, values, is_coalesced=True, check_invariants=False)

    rng, true = np.random.default_rng(0), precision(TRUTH["kappa"], TRUTH["tau"])
    F = fd.factor(sp.coo_array((true.numpy(), square.coords)))
    y = torch.tensor(F.sample(1, rng)[:, 0] + TRUTH["sigma"] * rng.standard_normal(side**2))
    logs = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS(
        [logs], max_iter=50, tolerance_grad=1e-4, line_search_fn="strong_wolfe"
    )

    def loss():
        """Minus twice the log likelihood of y, for each node."""
        optimiser.zero_grad()
        kappa, tau, sigma = logs.exp()
        prior, b = precision(kappa, tau), y / sigma**2
        Q, posterior = matrix(prior), matrix(prior + terms[0] / sigma**2)
        mean = fastdiag.torch.apply(posterior, "inv", b, like=F)
        ratio = fastdiag.torch.logdet(posterior, like=F) - fastdiag.torch.logdet(Q, like=F)
        value = (ratio + b @ (y - mean)) / len(y) + 2 * sigma.log()
        value.backward()
        return value.detach()

    optimiser.step(loss)
    return dict(zip(TRUTH, logs.exp().tolist(), strict=True))


if __name__ == "__main__":
    for name, value in fit().items():
        print(f"{name}: {value:.4f}, drawn with {TRUTH[name]}")
