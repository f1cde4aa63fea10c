"""One module or package for each method.

Each has an `estimate`, which refuses a problem or returns a `Candidate`: its predicted cost, and a
function that runs it. `planning.methods` lists them.
"""
