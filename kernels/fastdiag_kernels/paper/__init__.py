"""The paper's four hot paths: S_k on bitsets, delta sets, Algorithm 1, and Toeplitz repeats."""
