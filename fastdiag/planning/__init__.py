"""From a `Problem` to its outcome: the list of methods, their selection, and the driver."""
