"""Single passes over a stored matrix: checks, bounds, scalings and other storage formats."""
