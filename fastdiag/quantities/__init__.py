"""What is wanted of f(A), one class for each quantity, and the `Problem` that asks for it."""
