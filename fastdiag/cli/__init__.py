"""The ``fastdiag`` command."""

from fastdiag.cli.program import main

__all__ = ["main"]

main.__module__ = __name__  # the public path, for pickles
