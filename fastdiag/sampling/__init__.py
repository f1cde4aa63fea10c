"""Monte Carlo estimation: one loop, and Hutchinson's estimator with Lanczos quadrature."""

from fastdiag.sampling.batched_lanczos import LANES
from fastdiag.sampling.hutchinson import Hutchinson, Refinement, Sample
from fastdiag.sampling.monte_carlo import Step, monte_carlo
from fastdiag.sampling.sampler import Sampler, sampler_for
