"""One module a method: can it serve, what will it cost, run it."""
