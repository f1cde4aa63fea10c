"""The three-term recurrence on the rows of F_s(B), for a matrix B that is stored by diagonals.

B is the shifted and scaled matrix, and F_s the Faber polynomial of degree s for an ellipse about
its spectrum: a scaled Chebyshev polynomial, or for a disc a power. With the recurrence coefficients
gamma_s, row i of F_s(B) is the sparse vector

    v_0 = e_i^T,    v_s = v_(s-1) B + gamma_s v_(s-2).

The offsets u at which v_s[i + u] can be nonzero do not depend on i. So one `Program` serves all
rows, and a *tile* of consecutive rows runs it together, one row in each SIMD lane.

A *slot* is one offset u at one step s: it stands for v_s[i + u] for all rows i of the tile. A
*cell* is one SIMD vector of the work array, and holds a slot. A *term* is one product of a slot of
step s - 1 with an off-diagonal band of B. A *band* is a diagonal whose offset is taken modulo n,
and the *window* holds the bands for a range of columns. A *segment* is a stretch of consecutive
slots of one step.

No access is checked. The caller makes `work` hold every cell that the program names, and makes the
window so wide that a whole vector can be loaded at any slot's column, even in the last tile.
"""

from typing import Any, NamedTuple

import numpy as np

from fastdiag_kernels.support.compiler import inline, serial
from fastdiag_kernels.support.pointers import pointer
from fastdiag_kernels.support.simd import (
    add_to,
    converted,
    fma,
    fma_parts,
    item,
    items,
    load,
    store,
    zeros,
)

# The fields of a slot; see `Program.slots`.
COLUMN, TARGET, PREVIOUS, PENULTIMATE, TERMS_END = range(5)
# A stencil stores its cells times this, which saves a shift in each address computation. Its
# number of lanes must be a multiple of it.
EIGHTHS = 8

# One item for each SIMD lane. Only the length matters, which Numba knows at compile time.
Lanes = tuple[int, ...]


class Program(NamedTuple):
    """The slots of steps 1, 2, ... in the order of their computation, with their operands.

    Cell 0 always holds zeros, and stands for a missing operand.

    Attributes
    ----------
    slots
        uint32, one row for each slot. COLUMN is its column in the window, counted from the tile's
        position. TARGET is its cell. PREVIOUS and PENULTIMATE are the cells of the same offset at
        steps s - 1 and s - 2. TERMS_END is where its rows of `terms` end.
    terms
        uint32, one row for each term: a cell of step s - 1, and the band that multiplies it.
        A *stencil* has a term for every off-diagonal band, and instead one row for each slot: the
        slot's first four fields, and then a cell for each such band. All its cells are multiplied
        by EIGHTHS.
    segment_ends
        Segment g has the slots from ``segment_ends[g]`` to ``segment_ends[g + 1]``.
    gammas
        For each segment, the recurrence coefficient gamma_s of its step.
    origin
        The cell of the only slot of v_0.
    has_main
        Whether the main diagonal of B may be nonzero.
    """

    slots: np.ndarray
    terms: np.ndarray
    segment_ends: np.ndarray
    gammas: np.ndarray
    origin: int
    has_main: bool


class Window(NamedTuple):
    """Consecutive columns of B, stored by diagonals.

    Attributes
    ----------
    bands
        ``bands[b, p]`` as in `fastdiag_kernels.matrix.bands`. Band 0 is the main diagonal.
    constants, is_constant
        Where ``is_constant[p]`` is set, each band b > 0 equals ``constants[b]`` in the columns of a
        tile that starts at p, so that it need not be loaded.
    stencil
        For a stencil, one item for each off-diagonal band, of which there are at least two. The
        length is known at compile time, so the loop over the bands is unrolled. For any other
        program, one item.
    """

    bands: np.ndarray
    constants: np.ndarray
    is_constant: np.ndarray
    stencil: tuple[int, ...]


@inline
def _advance_stencil(
    program: Program,
    window: Window,
    row: int,
    segment: int,
    work: np.ndarray,
    lanes: Lanes,
    has_main: bool,
) -> tuple[Any, Any]:
    """`_advance` for a stencil, where each slot has one term for each off-diagonal band."""
    terms, bands, count = program.terms, window.bands, len(window.stencil)
    unit, width = len(lanes) // EIGHTHS, bands.shape[1]
    gamma = item(program.gammas, segment)
    zero = square = cross = zeros(work, lanes)
    constants = items(window.constants, 1, window.stencil)  # loaded here, they stay in registers
    for slot in range(item(program.segment_ends, segment), item(program.segment_ends, segment + 1)):
        fields = pointer(terms, slot * (count + TERMS_END))
        column, previous = row + fields[COLUMN], load(zero, work, unit * fields[PREVIOUS])
        value = fma(load(zero, work, unit * fields[PENULTIMATE]), gamma, zero)
        if has_main:
            value = fma(previous, load(zero, bands, column), value)
        if item(window.is_constant, column):
            for b in range(count):
                value = fma(load(zero, work, unit * fields[TERMS_END + b]), constants[b], value)
        else:
            for b in range(count):
                entries = load(zero, bands, column + width * (b + 1))
                value = fma(load(zero, work, unit * fields[TERMS_END + b]), entries, value)
        store(work, unit * fields[TARGET], value)
        square, cross = fma_parts(value, value, square), fma_parts(value, previous, cross)
    return square, cross


@inline
def _advance_listed(
    program: Program, window: Window, row: int, segment: int, work: np.ndarray, lanes: Lanes
) -> tuple[Any, Any]:
    """`_advance` for a program that lists the terms of each slot."""
    slots, terms, bands = program.slots, program.terms, window.bands
    size, width, gamma = len(lanes), bands.shape[1], item(program.gammas, segment)
    zero = square = cross = zeros(work, lanes)
    first = item(program.segment_ends, segment)
    term = np.int64(item(slots, 5 * first - 5 + TERMS_END)) if first else 0
    for slot in range(first, item(program.segment_ends, segment + 1)):
        column = row + item(slots, 5 * slot + COLUMN)
        previous = size * item(slots, 5 * slot + PREVIOUS)
        value = fma(load(zero, work, size * item(slots, 5 * slot + PENULTIMATE)), gamma, zero)
        if previous and program.has_main:
            value = fma(load(zero, work, previous), load(zero, bands, column), value)
        end = item(slots, 5 * slot + TERMS_END)
        if item(window.is_constant, column):
            while term < end:
                entry = item(window.constants, item(terms, 2 * term + 1))
                value = fma(load(zero, work, size * item(terms, 2 * term)), entry, value)
                term += 1
        else:
            while term < end:
                entries = load(zero, bands, width * item(terms, 2 * term + 1) + column)
                value = fma(load(zero, work, size * item(terms, 2 * term)), entries, value)
                term += 1
        store(work, size * item(slots, 5 * slot + TARGET), value)
        square = fma_parts(value, value, square)
        if previous:
            cross = fma_parts(value, load(zero, work, previous), cross)
    return square, cross


@inline
def _advance(
    program: Program, window: Window, row: int, segment: int, work: np.ndarray, lanes: Lanes
) -> tuple[Any, Any]:
    """Compute one segment of v_s for the tile at position `row` of the window.

    Returns the segment's parts of <v_s, v_s> and <v_s, v_s-1>, as `fma_parts` sums them.
    """
    if len(window.stencil) == 1:
        return _advance_listed(program, window, row, segment, work, lanes)
    if program.has_main:  # a literal argument takes this test out of the loop over the slots
        return _advance_stencil(program, window, row, segment, work, lanes, True)
    return _advance_stencil(program, window, row, segment, work, lanes, False)


@inline
def _start(program: Program, work: np.ndarray, lanes: Lanes) -> None:
    """Set v_0 = e_i^T in every lane."""
    for lane in range(len(lanes)):
        work[np.uint64(program.origin * len(lanes) + lane)] = 1.0


@inline
def _accumulate(
    products: tuple[Any, Any], weights: np.ndarray, segment: int, out: np.ndarray, first: int
) -> None:
    """Add a segment's two inner products, weighted, to each ``out[r]`` from flat index `first`."""
    square, cross = converted(products[0], out), converted(products[1], out)
    for r in range(len(out)):
        target = r * out.shape[1] * out.shape[3] + first
        at = 2 * (segment * len(out) + r)
        total = fma(square, item(weights, at), load(square, out, target))
        store(out, target, fma(cross, item(weights, at + 1), total))


@serial
def inner_products(
    program: Program,
    window: Window,
    tiles: np.ndarray,
    weights: np.ndarray,
    work: np.ndarray,
    lanes: Lanes,
    out: np.ndarray,
) -> None:
    """Add weighted sums of <v_s, v_s> and <v_s, v_s-1> to ``out[r, tile, 0, lane]``.

    ``weights[segment, r]`` holds the weights of a segment's parts of the two. `tiles` holds the
    position of each tile in the window. For a complex B, the real and the imaginary part of an
    item of `out` add up to the real part of the sum.

    Costs one multiply-add per term and four per slot, for each row.
    """
    for tile in range(len(tiles)):
        _start(program, work, lanes)
        for segment in range(len(program.gammas)):
            products = _advance(program, window, tiles[tile], segment, work, lanes)
            _accumulate(products, weights, segment, out, tile * len(lanes))


class SinglePrecision(NamedTuple):
    """What the segments that run in float32 need.

    Attributes
    ----------
    first_segment
        The segments from this one on run in float32.
    handover
        The cells of the last two steps in float64, which are rounded to start the others.
    window, work
        The window and the work array in float32.
    half_lanes
        The lanes of half a tile.
    """

    first_segment: int
    handover: np.ndarray
    window: Window
    work: np.ndarray
    half_lanes: Lanes


@serial
def in_two_precisions(
    program: Program,
    window: Window,
    tiles: np.ndarray,
    weights: np.ndarray,
    work: np.ndarray,
    lanes: Lanes,
    out: np.ndarray,
    single: SinglePrecision,
) -> None:
    """`inner_products` for a real B, with the last segments in float32. `out` stays in float64.

    The float64 segments take a tile in two halves, so that a vector is two registers wide in both
    precisions. The layout and the count of operations are those of `inner_products`.
    """
    half_lanes = single.half_lanes
    size, half, zero = len(lanes), len(half_lanes), zeros(work, half_lanes)
    for tile in range(len(tiles)):
        for lane in range(0, size, half):
            _start(program, work, half_lanes)
            for segment in range(single.first_segment):
                products = _advance(program, window, tiles[tile] + lane, segment, work, half_lanes)
                _accumulate(products, weights, segment, out, tile * size + lane)
            for k in range(len(single.handover)):
                cell = item(single.handover, k)
                rounded = converted(load(zero, work, cell * half), single.work)
                store(single.work, cell * size + lane, rounded)
        for segment in range(single.first_segment, len(program.gammas)):
            single_products = _advance(
                program, single.window, tiles[tile], segment, single.work, lanes
            )
            _accumulate(single_products, weights, segment, out, tile * size)


@serial
def combinations(
    program: Program,
    window: Window,
    tiles: np.ndarray,
    weights: np.ndarray,
    picks: np.ndarray,
    pick_ends: np.ndarray,
    work: np.ndarray,
    lanes: Lanes,
    out: np.ndarray,
) -> None:
    """Add entries of the linear combinations sum_s ``weights[s, r]`` v_s to `out`.

    ``out[r, tile, w, lane]`` is for the w-th output offset. A row of `picks` is a cell and its w,
    and step s has the rows from ``pick_ends[s]`` to ``pick_ends[s + 1]``. Segment s - 1 must be
    the whole of step s. `tiles` holds the position of each tile in the window.

    Costs one multiply-add per term, two per slot and one per pick, for each row.
    """
    zero, size = zeros(work, lanes), len(lanes)
    for tile in range(len(tiles)):
        _start(program, work, lanes)
        for step in range(len(weights)):
            if step:
                _advance(program, window, tiles[tile], step - 1, work, lanes)
            for r in range(len(out)):
                first, weight = (r * len(tiles) + tile) * out.shape[2], weights[step, r]
                for pick in range(item(pick_ends, step), item(pick_ends, step + 1)):
                    value = load(zero, work, size * item(picks, 2 * pick))
                    add_to(out, size * (first + item(picks, 2 * pick + 1)), value, weight)


@serial
def pick(
    values: np.ndarray,
    tiles: np.ndarray,
    offsets: np.ndarray,
    n: int,
    rows: np.ndarray,
    cols: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set ``out[f, p]`` to the entry ``(rows[p], cols[p])`` of function f, or to 0 if it is absent.

    ``values[f, tile, w, lane]`` is the entry in row ``tiles[tile] + lane`` on the diagonal
    ``offsets[w]``. The offsets are sorted, and reduced modulo n to (-n/2, n/2]. `rows` is sorted,
    and each of them lies in a tile. Costs at most one binary search in `offsets` for each entry.
    """
    count, lanes = len(offsets), values.shape[3]
    for f in range(len(values)):
        tile = w = 0
        for p in range(np.uint64(len(rows))):
            while rows[p] >= item(tiles, tile) + lanes:
                tile += 1
            offset = cols[p] - rows[p]
            if 2 * offset <= -n:
                offset += n
            elif 2 * offset > n:
                offset -= n
            # Entries often come diagonal after diagonal, so try the next one before searching.
            w = w + 1 if w + 1 < count else 0
            if item(offsets, w) != offset:
                w = min(np.searchsorted(offsets, offset), count - 1)
            first = (f * len(tiles) + tile) * count * lanes + rows[p] - item(tiles, tile)
            out[f, p] = item(values, first + w * lanes) if item(offsets, w) == offset else 0


@serial
def write_rows(
    values: np.ndarray,
    offsets: np.ndarray,
    start: int,
    n: int,
    used: int,
    lengths: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
) -> int:
    """Append the nonzeros of some rows to CSR arrays with `used` entries; return the new count.

    Row i = start + r has ``values[r // lanes, w, r % lanes]`` in column ``(i + offsets[w]) % n``.
    Its columns are written in rising order, and their number goes to ``lengths[r]``. Zeros are
    stored before they are overwritten, so the arrays need space for all values of these rows.
    Costs one visit per value.
    """
    count, lanes = values.shape[1:]
    for r in range(len(lengths)):
        i, row_start = start + r, used
        first = r // lanes * count * lanes + r % lanes
        w = 0  # the offsets are sorted, so the columns are sorted from some w on, cyclically
        if i + offsets[0] < 0 or i + offsets[-1] >= n:
            edge = -i if i + offsets[0] < 0 else n - i
            while w < count and offsets[w] < edge:
                w += 1
        for _ in range(count):
            w = w if w < count else 0
            value, j = item(values, first + w * lanes), i + item(offsets, w)
            indices[np.uint64(used)] = j + n if j < 0 else j - n if j >= n else j
            data[np.uint64(used)] = value
            used += value != 0  # branch-free on purpose: the next value overwrites a zero
            w += 1
        lengths[r] = used - row_start
    return used
