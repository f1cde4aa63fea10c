"""Times side by side: with peers, between methods, and against the cost model."""
