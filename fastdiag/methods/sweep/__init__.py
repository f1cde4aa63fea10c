"""The paper's submatrix theorem for many rows at once, in SIMD."""

from fastdiag.methods.sweep.method import estimate
