"""Raw memory for frontal matrices, which outlive the call that makes them, and BLAS on it.

A kernel that writes through a pointer must hold no comprehension, inner function or ``:=``. With
one, Numba runs its elimination of dead code, which takes such a write for dead. No access is
checked. The Python body of an ``@intrinsic`` runs at compile time, and returns a signature and a
function that emits LLVM code.
"""

import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastdiag_kernels.support.compiler import inline, wide
from fastdiag_kernels.support.simd import prefetch

# BLAS's TRANS arguments, for op(B) = B, B^T and B^H.
PLAIN, TRANSPOSED, ADJOINT = (wide(ord(letter)) for letter in "NTC")
_AHEAD = 6  # rows by which `fetch_row` prefetches ahead
_BYTES = ir.IntType(8).as_pointer()
_LONG = ir.IntType(64)
# BLAS takes its sizes by address, as 32-bit integers or, in an ILP64 build of scipy, 64-bit ones.
# On a little-endian machine one 64-bit word reads rightly as either.
_SIZE_BITS = 64 if sys.byteorder == "little" else 32


@intrinsic
def pointer(_: Any, array: Any, index: Any) -> Any:
    """The address of ``array.flat[index]``. The array must outlive it, or be a pointer itself."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = args[0]
        if not isinstance(array, types.CPointer):
            first = context.make_array(array)(context, builder, first).data
        return builder.gep(first, [args[1]])

    return types.CPointer(array.dtype)(array, types.int64), emit


@intrinsic
def typed(_: Any, address: Any, like: Any) -> Any:
    """Cast an integer address to a pointer to the dtype of `like`."""
    kind = types.CPointer(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(kind))

    return kind(types.int64, like), emit


@intrinsic
def address_of(_: Any, place: Any) -> Any:
    """Cast a pointer to an integer address."""
    return types.int64(place), lambda context, builder, _, args: builder.ptrtoint(args[0], _LONG)


@intrinsic
def allocate(_: Any, size: Any) -> Any:
    """Call ``malloc``. Returns the address of `size` uninitialised bytes, or 0 if that fails."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_BYTES, [_LONG])
        malloc = cgutils.get_or_insert_function(builder.module, kind, "malloc")
        return builder.ptrtoint(builder.call(malloc, args), _LONG)

    return types.int64(types.int64), emit


@intrinsic
def free(_: Any, address: Any) -> Any:
    """Release the memory at an address from `allocate`. An address of 0 is ignored."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_BYTES])
        release = cgutils.get_or_insert_function(builder.module, kind, "free")
        builder.call(release, [builder.inttoptr(args[0], _BYTES)])

    return types.void(types.int64), emit


@intrinsic
def add_atomically(_: Any, counter: Any, amount: Any) -> Any:
    """Atomically add to the int64 at the pointer `counter`, and return its previous value."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", *args, "acq_rel")

    return types.int64(counter, types.int64), emit


@inline
def fetch_row(indptr: Any, array: Any, rows: Any, k: int, stop: int) -> None:
    """Prefetch for a loop over the CSR rows ``rows[:stop]`` that has reached ``rows[k]``.

    `array` holds the indices or the values. The first, second and last cache line of the row
    `_AHEAD` places on are requested, and the row pointer of the row twice as far on.
    """
    if k + 2 * _AHEAD < stop:
        prefetch(indptr, rows[k + 2 * _AHEAD])
        row = rows[k + _AHEAD]
        prefetch(array, indptr[row])
        prefetch(array, indptr[row] + 64 // array.itemsize)
        prefetch(array, indptr[row + 1] - 1)


@intrinsic
def gemm(_: Any, routine: Any, letter: Any, sizes: Any, C: Any, A: Any, B: Any) -> Any:
    """``C -= A op(B)`` by the GEMM at the address `routine`, with op as its `letter` says.

    `sizes` is (m, n, k), where C is m by n and A is m by k. Each matrix is column-major, and is
    given as a pointer and its leading dimension. The cost is m n k multiply-adds.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def stored(value: Any, bits: int = 0) -> Any:
            value = builder.trunc(value, ir.IntType(bits)) if bits else value
            return cgutils.alloca_once_value(builder, value)

        def matrix(block: Any) -> list:
            first, stride = cgutils.unpack_tuple(builder, block)
            return [first, stored(stride, _SIZE_BITS)]

        dtype = C[0].dtype
        minus, plus = (stored(context.get_constant(dtype, dtype(x))) for x in (-1, 1))
        words = [stored(_LONG(ord("N")), 8), stored(args[1], 8)]
        words += [stored(size, _SIZE_BITS) for size in cgutils.unpack_tuple(builder, args[2])]
        words += [minus, *matrix(args[4]), *matrix(args[5]), plus, *matrix(args[3])]
        kind = ir.FunctionType(ir.VoidType(), [_BYTES] * len(words)).as_pointer()
        builder.call(builder.inttoptr(args[0], kind), [builder.bitcast(w, _BYTES) for w in words])

    return types.void(types.int64, types.int64, types.UniTuple(types.int64, 3), C, A, B), emit
