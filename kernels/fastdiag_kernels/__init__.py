"""Compiled loops behind fastdiag: arrays and scalars in and out. Not a public interface."""
