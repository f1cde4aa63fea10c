"""The recurrence for the rows of F_s(B), on tiles of neighbouring rows, one row to a lane.

A slot is one offset u at one step s, and holds F_s(B)[i, i + u] for the rows i of a tile. A
`Program` lists the slots in the order of computing them. It is the same for every tile.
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

PLACE, TARGET, OWN, BEFORE, TERMS_END = range(5)
EIGHTHS = 8  # a stencil counts in such parts of a cell, which spares each address a shift


class Program(NamedTuple):
    """Cells number the vectors of the work array. Cell 0 holds zeros, and stands for none.

    Attributes
    ----------
    slots
        uint32, one row a slot: its place in a band relative to the tile, its cell, the cells of
        the same offset one and two steps earlier, and where its terms end.
    terms
        uint32, one row a product: a cell of the step before, and a band. A stencil's has instead
        one row a slot: its first four numbers again, and a cell for each band but the main one.
    ends
        Where each segment of slots ends, after a leading 0. A segment lies within one step.
    recall
        For each segment, the factor of the vector two steps earlier.
    origin
        The cell of F_0.
    main
        Whether the main diagonal of B has entries.
    """

    slots: np.ndarray
    terms: np.ndarray
    ends: np.ndarray
    recall: np.ndarray
    origin: int
    main: bool


class Window(NamedTuple):
    """See `fastdiag_kernels.matrix.bands`. Where `regular` is set, `usual` saves loading the bands.

    `stencil` has an item for each band of a stencil but the main one, so that its loop is unrolled.
    For any other program it has one item.
    """

    bands: np.ndarray
    usual: np.ndarray
    regular: np.ndarray
    stencil: tuple


@inline
def _stencil(
    program: Program,
    window: Window,
    row: int,
    segment: int,
    work: np.ndarray,
    lanes: tuple,
    main: bool,
) -> tuple[Any, Any]:
    terms, bands, count = program.terms, window.bands, len(window.stencil)
    unit, width, recall = len(lanes) // EIGHTHS, bands.shape[1], item(program.recall, segment)
    zero = square = cross = zeros(work, lanes)
    usual = items(window.usual, 1, window.stencil)  # loaded here, they stay in registers
    for slot in range(item(program.ends, segment), item(program.ends, segment + 1)):
        line = pointer(terms, slot * (count + TERMS_END))
        place, own = row + line[PLACE], load(zero, work, unit * line[OWN])
        value = fma(load(zero, work, unit * line[BEFORE]), recall, zero)
        if main:
            value = fma(own, load(zero, bands, place), value)
        if item(window.regular, place):
            for b in range(count):
                value = fma(load(zero, work, unit * line[TERMS_END + b]), usual[b], value)
        else:
            for b in range(count):
                entries = load(zero, bands, place + width * (b + 1))
                value = fma(load(zero, work, unit * line[TERMS_END + b]), entries, value)
        store(work, unit * line[TARGET], value)
        square, cross = fma_parts(value, value, square), fma_parts(value, own, cross)
    return square, cross


@inline
def _listed(
    program: Program, window: Window, row: int, segment: int, work: np.ndarray, lanes: tuple
) -> tuple[Any, Any]:
    slots, terms, bands = program.slots, program.terms, window.bands
    size, width, recall = len(lanes), bands.shape[1], item(program.recall, segment)
    zero = square = cross = zeros(work, lanes)
    first = item(program.ends, segment)
    term = np.int64(item(slots, 5 * first - 5 + TERMS_END)) if first else 0
    for slot in range(first, item(program.ends, segment + 1)):
        place, own = row + item(slots, 5 * slot + PLACE), size * item(slots, 5 * slot + OWN)
        value = fma(load(zero, work, size * item(slots, 5 * slot + BEFORE)), recall, zero)
        if own and program.main:
            value = fma(load(zero, work, own), load(zero, bands, place), value)
        end = item(slots, 5 * slot + TERMS_END)
        if item(window.regular, place):
            while term < end:
                entry = item(window.usual, item(terms, 2 * term + 1))
                value = fma(load(zero, work, size * item(terms, 2 * term)), entry, value)
                term += 1
        else:
            while term < end:
                entries = load(zero, bands, width * item(terms, 2 * term + 1) + place)
                value = fma(load(zero, work, size * item(terms, 2 * term)), entries, value)
                term += 1
        store(work, size * item(slots, 5 * slot + TARGET), value)
        square = fma_parts(value, value, square)
        if own:
            cross = fma_parts(value, load(zero, work, own), cross)
    return square, cross


@inline
def _advance(
    program: Program, window: Window, row: int, segment: int, work: np.ndarray, lanes: tuple
) -> tuple[Any, Any]:
    """Compute one segment; return its inner products with itself and with the step before."""
    if len(window.stencil) == 1:
        return _listed(program, window, row, segment, work, lanes)
    if program.main:
        return _stencil(program, window, row, segment, work, lanes, True)
    return _stencil(program, window, row, segment, work, lanes, False)


@inline
def _start(program: Program, work: np.ndarray, lanes: tuple) -> None:
    for lane in range(len(lanes)):
        work[np.uint64(program.origin * len(lanes) + lane)] = 1.0


@inline
def _weigh(products: tuple, weights: np.ndarray, segment: int, out: np.ndarray, first: int) -> None:
    square, cross = converted(products[0], out), converted(products[1], out)
    for r in range(len(out)):
        place, at = r * out.shape[1] * out.shape[3] + first, 2 * (segment * len(out) + r)
        total = fma(square, item(weights, at), load(square, out, place))
        store(out, place, fma(cross, item(weights, at + 1), total))


@serial
def inner_products(
    program: Program,
    window: Window,
    tiles: np.ndarray,
    weights: np.ndarray,
    work: np.ndarray,
    lanes: tuple,
    out: np.ndarray,
) -> None:
    """Add to ``out[r, tile, 0, lane]`` the two inner products of each segment, times
    ``weights[segment, r]``. `tiles` holds each tile's first row within the window.

    Costs one multiply-add per term and four per slot, for each row.
    """
    for tile in range(len(tiles)):
        _start(program, work, lanes)
        for segment in range(len(program.recall)):
            products = _advance(program, window, tiles[tile], segment, work, lanes)
            _weigh(products, weights, segment, out, tile * len(lanes))


class Single(NamedTuple):
    """The segments from `first` on run in float32, from the cells that are `handed` to them."""

    first: int
    handed: np.ndarray
    window: Window
    work: np.ndarray
    half: tuple


@serial
def in_two_precisions(
    program: Program,
    window: Window,
    tiles: np.ndarray,
    weights: np.ndarray,
    work: np.ndarray,
    lanes: tuple,
    out: np.ndarray,
    single: Single,
) -> None:
    """As `inner_products`. In float64 a tile goes by halves, so that both take two registers."""
    size, half, zero = len(lanes), len(single.half), zeros(work, single.half)
    for tile in range(len(tiles)):
        for lane in range(0, size, half):
            _start(program, work, single.half)
            for segment in range(single.first):
                products = _advance(program, window, tiles[tile] + lane, segment, work, single.half)
                _weigh(products, weights, segment, out, tile * size + lane)
            for k in range(len(single.handed)):
                cell = item(single.handed, k)
                rounded = converted(load(zero, work, cell * half), single.work)
                store(single.work, cell * size + lane, rounded)
        for segment in range(single.first, len(program.recall)):
            narrow = _advance(program, single.window, tiles[tile], segment, single.work, lanes)
            _weigh(narrow, weights, segment, out, tile * size)


@serial
def combinations(
    program: Program,
    window: Window,
    tiles: np.ndarray,
    weights: np.ndarray,
    picks: np.ndarray,
    pick_ends: np.ndarray,
    work: np.ndarray,
    lanes: tuple,
    out: np.ndarray,
) -> None:
    """Add to ``out[r, tile, w, lane]`` the picked cells of each step s, times ``weights[s, r]``.

    A row of `picks` is a cell and its w. Segment s - 1 is step s. Costs one multiply-add per term,
    two per slot and one per pick, for each row.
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
    """From ``values[f, tile, w, lane]``, write entry p to ``out[f, p]``.

    `rows` are sorted, and `offsets` too, modulo n.
    """
    count, lanes = len(offsets), values.shape[3]
    for f in range(len(values)):
        tile = w = 0
        for p in range(np.uint64(len(rows))):
            while rows[p] >= item(tiles, tile) + lanes:
                tile += 1
            offset = cols[p] - rows[p]
            offset += n if 2 * offset <= -n else -n if 2 * offset > n else 0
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
    """Append the nonzeros of ``values[tile, w, lane]`` to CSR arrays, of which `used` are taken.

    Row ``start + r`` has ``values[r // lanes, w, r % lanes]`` in the column that lies
    ``offsets[w]`` further on, modulo n. Sets ``lengths[r]``, and returns how many are taken now.
    """
    count, lanes = values.shape[1:]
    for r in range(len(lengths)):
        i, first, before = start + r, r // lanes * count * lanes + r % lanes, used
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
            used += value != 0
            w += 1
        lengths[r] = used - before
    return used
