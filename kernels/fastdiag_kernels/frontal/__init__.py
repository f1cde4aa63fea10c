"""The multifrontal factorisation: orderings, the tree of fronts, and the passes over it."""
