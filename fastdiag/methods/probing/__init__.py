"""The paper's section 5: traces from quadratic forms on the parts of a partition."""

from fastdiag.methods.probing.bounded import offer_full, offer_split, offer_stochastic_split
from fastdiag.methods.probing.stochastic import offer_stochastic_full

__all__ = ["offer_full", "offer_split", "offer_stochastic_full", "offer_stochastic_split"]
