"""The sweep's recurrence on the true neighbourhoods in the graph of A."""

from fastdiag.methods.ball.method import estimate
