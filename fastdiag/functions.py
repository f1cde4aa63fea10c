"""Functions with parameters. Like the named ones, they know where they are singular."""

from fastdiag.approximation.named import exp, fermi, power, resolvent

__all__ = ["exp", "fermi", "power", "resolvent"]
