"""The ``fastdiag`` command."""

from fastdiag.cli.program import main

__all__ = ["main"]
