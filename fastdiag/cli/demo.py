"""The command ``demo``: a problem with a million rows that needs no file."""

import time

import fastdiag
from fastdiag import gallery
from fastdiag.core import Result, rounded_up


def demo() -> Result:
    """Print the value, its error and the time, and return the result."""
    A = gallery.lattice((1000, 1000), disorder=1.0, rng=0)
    print("trace exp(A) for a 1000 by 1000 lattice with a random potential")
    print(f"  {'matrix':16}{A.shape[0]:,} rows, {A.nnz:,} entries", flush=True)
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = fastdiag.trace(A, "exp")
        seconds.append(time.perf_counter() - start)
    print(f"  {'value':16}{result.value:.12g}")
    print(f"  {'error ' + result.error_kind:16}{rounded_up(float(result.error))}")
    print(f"  {'method':16}{result.method}, degree {result.degree}")
    print(f"  {'time':16}{seconds[1]:.3g} s")
    print(f"  {'first call':16}{seconds[0]:.3g} s, with compiling or loading the kernels")
    return result
