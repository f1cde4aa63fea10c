"""The batched Lanczos iteration, and Gauss quadrature from its coefficients."""
