"""Matrices from files: Matrix Market, scipy's ``.npz`` and MATLAB's ``.mat``."""

from fastdiag.matrix.files.loading import load

__all__ = ["load"]
