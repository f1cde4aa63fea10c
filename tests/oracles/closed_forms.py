"""Matrices whose functions are known in closed form."""

import numpy as np
import scipy.sparse as sp
import scipy.stats


def path(n, main=0.0):
    return sp.csr_array(sp.diags_array([1.0, main, 1.0], offsets=[-1, 0, 1], shape=(n, n)))


def path_modes(n):
    return 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))


def path_function(n, values):
    """The function of a path that has these values at its modes."""
    k = np.arange(1, n + 1)
    sines = np.sin(np.pi * (np.outer(k, k) % (2 * n + 2)) / (n + 1))
    return (sines * values) @ sines * (2 / (n + 1))


def population(n, rate, t):
    """The generator of arrivals at this rate and deaths at rate 1, and the law at t from 0."""
    k = np.arange(float(n))
    births = rate * (k < n - 1)
    generator = sp.diags_array([births[:-1], -births - k, k[1:]], offsets=[-1, 0, 1])
    return sp.csr_array(generator), scipy.stats.poisson.pmf(k, -rate * np.expm1(-t))


def decay_chain(rates):
    """Its matrix, and Bateman's amounts at time 1 from one unit of the first."""
    amounts = []
    for k in range(1, len(rates) + 1):
        gaps = rates[:k] - rates[:k, None] + np.identity(k)
        amounts.append(rates[: k - 1].prod() * (np.exp(-rates[:k]) / gaps.prod(axis=1)).sum())
    return np.diag(rates[:-1], -1) - np.diag(rates), np.array(amounts)
