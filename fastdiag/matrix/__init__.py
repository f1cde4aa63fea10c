"""Conversion of any input to a checked `Matrix`, and the storage formats of structured ones."""
