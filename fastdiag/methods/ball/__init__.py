"""The sweep's recurrence on the true neighbourhoods in the graph of A."""
