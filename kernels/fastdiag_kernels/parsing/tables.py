"""Split lines of text into fields, and number the names among them.

`text` is uint8, and ends in a line feed. A field is a pair of places in it, without its quotes.
"""

from typing import Any

import numpy as np

from fastdiag_kernels.support.compiler import inline, serial, wide
from fastdiag_kernels.support.simd import item, prefetch

BLANKS = 32  # as a separator, any run of spaces and tabs
OPEN_QUOTE = -1  # as a count of fields
POINT, COMMA, GROUPED, PLAIN = 1, 2, 4, 8  # how numbers are written; GROUPED is as in 1,234
_END, _QUOTE, _ZERO = 10, 34, 48
_TENS = np.array([float(10**k) for k in range(23)])


@inline
def _past_blanks(text: np.ndarray, at: int, separator: int) -> int:
    while item(text, at) == 32 or item(text, at) == 9 != separator or item(text, at) == 26:
        at += 1
    return at


@inline
def _field(text: np.ndarray, at: int, separator: int) -> tuple[int, int, int]:
    """Its start and its stop, which is negative for a bad quote, and the place after it."""
    start = at
    if item(text, at) == _QUOTE:
        at += 1
        while item(text, at) != _END:
            if item(text, at) == _QUOTE and item(text, at + 1) != _QUOTE:
                after = _past_blanks(text, at + 1, separator)
                closed = (
                    item(text, after) in (separator, _END) or separator == BLANKS and after > at + 1
                )
                return start + 1, at if closed else -1, after
            at += 1 + (item(text, at) == _QUOTE)
        return start, -1, at
    if separator == BLANKS:
        while item(text, at) > 32 or item(text, at) not in (32, 9, _END):
            at += 1
        return start, at, at
    while item(text, at) != separator and item(text, at) != _END:
        at += 1
    stop = at
    while stop > start and item(text, stop - 1) in (32, 9):
        stop -= 1
    return start, stop, at


@serial
def split(
    text: np.ndarray, separator: int, least: int, fields: np.ndarray, lines: np.ndarray
) -> tuple[int, int, int, int]:
    """Write ``fields[row, column]``, and in `lines` the line of each row, counted from 0.

    Lines with only empty fields are no rows, nor are comments. A row needs `least` fields, and may
    have as many as there is room for. Returns the rows, the lines and the comments that it has
    passed, and the count of fields on the line where it has stopped, or 0.
    """
    at = rows = line = comments = 0
    while at < len(text):
        column = count = 0
        at = _past_blanks(text, at, separator)
        comments += item(text, at) in (35, 37)
        if item(text, at) not in (35, 37):
            while item(text, at) != _END:
                if item(text, at) == 35 and separator == BLANKS and column >= fields.shape[1]:
                    break
                start, stop, at = _field(text, at, separator)
                if stop < 0:
                    return rows, line, comments, OPEN_QUOTE
                if column < fields.shape[1]:
                    fields[rows, column, 0], fields[rows, column, 1] = start, stop
                column += 1
                count = column if stop > start else count
                at = _past_blanks(text, at + (item(text, at) == separator), separator)
        if count and not least <= count <= fields.shape[1]:
            return rows, line, comments, count
        while item(text, at) != _END:
            at += 1
        lines[rows], rows, line, at = line, rows + (count > 0), line + 1, at + 1
    return rows, line, comments, 0


@inline
def _whole(text: np.ndarray, start: int, stop: int) -> int:
    """The number in its plainest spelling, if it has up to 18 digits and no sign, or else -1."""
    if not 0 < stop - start <= 18 or item(text, start) == _ZERO and stop - start > 1:
        return -1
    value = 0
    for at in range(start, stop):
        digit = wide(item(text, at)) - _ZERO
        if not 0 <= digit <= 9:
            return -1
        value = 10 * value + digit
    return value


@serial
def wholes(text: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
    """For the names that `number` has stored."""
    for k in range(len(out)):
        out[k] = _whole(text, ends[k], ends[k + 1] - 1)


@serial
def keys(
    text: np.ndarray, fields: np.ndarray, small: int, codes: np.ndarray, out: np.ndarray
) -> int:
    """The code of a whole number below `small` is itself. Any other field gets -1, and a key.

    An even key holds all of its field, and an odd one is a hash. Returns their count.
    """
    count = 0
    for k in range(len(fields)):
        start, stop = fields[k, 0], fields[k, 1]
        value = _whole(text, start, stop)
        codes[k] = value if 0 <= value < small else -1
        count += codes[k] < 0
        if value >= 0:
            out[k] = 2 * value + 2**61
        else:
            key, short = np.uint64(stop - start), stop - start < 8
            for at in range(start, stop):
                mixed = key << np.uint64(8) if short else key * np.uint64(0x100000001B3)
                key = mixed ^ np.uint64(item(text, at))
            out[k] = key << np.uint64(1) | np.uint64(not short)
    return count


@inline
def _home(key: Any, size: int) -> int:
    mixed = (key ^ key >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)
    return wide(mixed >> np.uint64(32)) & size - 1


@serial
def number(
    text: np.ndarray,
    fields: np.ndarray,
    keys: np.ndarray,
    codes: np.ndarray,
    names: tuple,
    count: int,
) -> int:
    """Change each code of -1 to -1 less the number of its name. Returns the new count of names.

    `names` has the slots of a table, the names with a line feed after each, and where each starts.
    All must have room. A slot has a key, and its name's start above 31 bits of its number from 1.
    """
    slots, pool, ends = names
    last, low = len(keys) - 1, np.uint64(2**31 - 1)
    for k in range(len(fields)):
        if codes[k] >= 0:
            continue
        prefetch(slots, 2 * _home(keys[min(k + 16, last)], len(slots)))
        if keys[k] & np.uint64(1):
            prefetch(pool, slots[_home(keys[min(k + 8, last)], len(slots)), 1] >> np.uint64(31))
        start, length, slot = fields[k, 0], fields[k, 1] - fields[k, 0], _home(keys[k], len(slots))
        while slots[slot, 1]:
            same, place = slots[slot, 0] == keys[k], wide(slots[slot, 1] >> np.uint64(31))
            if same and keys[k] & np.uint64(1):
                at = 0
                while at < length and item(pool, place + at) == item(text, start + at):
                    at += 1
                same = at == length and item(pool, place + at) == _END
            if same:
                break
            slot = slot + 1 & len(slots) - 1
        if not slots[slot, 1]:
            for at in range(length):
                pool[ends[count] + at] = item(text, start + at)
            pool[ends[count] + length], ends[count + 1] = _END, ends[count] + length + 1
            slots[slot, 0], slots[slot, 1] = keys[k], np.uint64(ends[count] << 31 | count + 1)
            count += 1
        codes[k] = -wide(slots[slot, 1] & low)
    return count


@serial
def rehash(old: np.ndarray, new: np.ndarray) -> None:
    for k in range(len(old)):
        if old[k, 1]:
            slot = _home(old[k, 0], len(new))
            while new[slot, 1]:
                slot = slot + 1 & len(new) - 1
            new[slot, 0], new[slot, 1] = old[k, 0], old[k, 1]


@serial
def select(fields: np.ndarray, columns: np.ndarray, out: np.ndarray) -> int:
    """Copy these columns, row by row. Returns the place of the first empty field, or -1."""
    for row in range(len(fields)):
        for k in range(len(columns)):
            at, first = row * len(columns) + k, 2 * (row * fields.shape[1] + columns[k])
            out[at, 0], out[at, 1] = item(fields, first), item(fields, first + 1)
            if out[at, 0] == out[at, 1]:
                return at
    return -1


@inline
def _digits(text: np.ndarray, at: int, value: int) -> tuple[int, int]:
    while _ZERO <= item(text, at) <= _ZERO + 9:
        value, at = 10 * value + wide(item(text, at)) - _ZERO, at + 1
    return value, at


@serial
def short_numbers(text: np.ndarray, out: np.ndarray) -> bool:
    """Lines of up to 15 digits and an exact power of ten, so one rounding each. Or else False."""
    at = wide(0)
    for k in range(len(out)):
        start = at + (item(text, at) == 45)
        negative = start > at
        whole, point = _digits(text, start, wide(0))
        first = point + (item(text, point) == 46)
        whole, at = _digits(text, first, whole)
        digits, power = point - start + at - first, first - at
        if item(text, at) in (69, 101):
            first = at + 1 + (item(text, at + 1) in (43, 45))
            exponent, at = _digits(text, first, wide(0))
            power += -exponent if item(text, first - 1) == 45 else exponent
            digits *= 0 < at - first < 5
        if not 0 < digits <= 15 or abs(power) > 22 or item(text, at) != _END:
            return False
        size = whole * _TENS[power] if power > 0 else whole / _TENS[-power]
        out[k], at = -size if negative else size, at + 1
    return True


@serial
def gather(text: np.ndarray, fields: np.ndarray, out: np.ndarray) -> tuple[int, int]:
    """Copy each field to a line of its own, with a point for a comma.

    Returns the length, and the ways in which they are written.
    """
    used = ways = 0
    for k in range(len(fields)):
        start, stop, way = fields[k, 0], fields[k, 1], PLAIN
        for at in range(start, stop):
            byte = item(text, at)
            if byte == 44:
                first = start + (item(text, start) == 45)
                grouped = stop - at == 4 and 0 < at - first <= 3 and item(text, first) != _ZERO
                byte, way = np.uint8(46), GROUPED if grouped else COMMA
            elif byte == 46:
                way = POINT
            out[np.uint64(used)], used = byte, used + 1
        out[np.uint64(used)], used, ways = _END, used + 1, ways | way
    return used, ways
