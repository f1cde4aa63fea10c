"""The paper's submatrix theorem for many rows at once, in SIMD."""
