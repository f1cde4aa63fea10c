"""The one table of prices. Code states counts, and `price` turns them into operations.

An operation is the unit of `max_work`: a multiply-add in the sweep's kernel, which takes about
0.05 ns on two cores. The table stands here, below the planner, since the size of a chunk and the
choice of an enclosure follow from it too. ``python -m asv_benchmarks.comparisons.prices`` fits it.
"""

PRICES = {
    "vector": 1.0,  # a multiply-add in one lane of a SIMD kernel
    "blas": 1.0,  # a multiply-add in BLAS or LAPACK
    "streamed": 1.0,  # a byte read or written in order
    "scalar": 20.0,  # a step that no lane shares: a branch, a gather, an item of a NumPy loop
    "calls": 2e4,  # a call from Python into NumPy or a kernel
}


def price(
    *, vector: float = 0, blas: float = 0, streamed: float = 0, scalar: float = 0, calls: float = 0
) -> float:
    """The operations that these counts are worth. Arrays of counts give an array."""
    return (
        PRICES["vector"] * vector
        + PRICES["blas"] * blas
        + PRICES["streamed"] * streamed
        + PRICES["scalar"] * scalar
        + PRICES["calls"] * calls
    )
