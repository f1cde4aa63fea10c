"""f(A) b from the projection of A on a Krylov subspace, with an error and a stopping rule."""
