"""Slow, independent references. Nothing in this package imports fastdiag."""
