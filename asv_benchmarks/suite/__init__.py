"""The asv suite. The first value of each parameter is its smallest."""
