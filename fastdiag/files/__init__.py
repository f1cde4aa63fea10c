"""Matrices from files: Matrix Market, scipy's ``.npz`` and MATLAB's ``.mat``."""
