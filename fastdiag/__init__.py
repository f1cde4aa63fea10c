"""Functions of large sparse matrices, with error bounds."""
