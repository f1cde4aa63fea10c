"""From a `Problem` to the method that runs, and to its outcome."""
