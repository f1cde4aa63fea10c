"""Monte Carlo estimation of traces: Hutchinson's estimator with stochastic Lanczos quadrature.

A *probe* is a vector v at which the *form* v* f(A) v is evaluated. It is usually a Rademacher
vector on one part of a partition of the rows, and zero elsewhere. Probes go in *blocks* of eight,
one to each SIMD *lane*. From the top down:

    monte_carlo       the loop that samples until the confidence interval is narrow enough
    hutchinson        Hutchinson's estimator, and when to reduce its variance
    control_variates  polynomials whose trace or diagonal is computed exactly
    statistics        sample means, confidence intervals and a tail bound
    sampler           the cost of the forms, and their distribution over threads
    blocks            the probes of a block, and four ways to evaluate their forms
    quadrature        Gauss and Gauss-Radau rules, with their errors
    batched_lanczos   the Lanczos coefficients of eight probes at once
"""

from fastdiag.sampling.batched_lanczos import LANES
from fastdiag.sampling.hutchinson import Hutchinson, Refinement, Sample
from fastdiag.sampling.monte_carlo import Step, monte_carlo
from fastdiag.sampling.sampler import Sampler, sampler_for
