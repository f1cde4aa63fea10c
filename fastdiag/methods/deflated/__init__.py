"""The `deflated` method: a few dominant eigenvectors exactly, and random vectors for the rest."""

from fastdiag.methods.deflated import range_finder, trace
