"""Regions that hold the spectrum of A, each marked as proven or estimated."""

from fastdiag.spectrum.enclosure import Enclosure
