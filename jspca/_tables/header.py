"""Tell the header, and what lies above it, from a table's first rows."""

import itertools
from typing import NamedTuple

import numpy as np

from jspca._tables.numbers import is_number, roughly
from jspca._tables.shape import Shape
from jspca._tables.table import Row, listing, quoted, spans
from jspca._tables.text import ANNOTATION

_HEADER_ROWS = 4  # names, units, and the like


class Start(NamedTuple):
    """A table's names, and its rows from the first on."""

    names: Row | None
    body: list[Row]


def _top(rows: list[Row], shape: Shape) -> int:
    """Return the position of the first data row, going up from the run past any damaged rows."""
    tests = shape.is_clean, shape.is_data, any
    anchor = next(row for test in tests for row, cells in shape.rows if test(cells))
    first = top = next((k for k, row in enumerate(rows) if row[0] >= anchor), len(rows) - 1)
    for k in reversed(range(first)):
        row, cells = rows[k]
        if not shape.is_data(cells):
            continue
        between = rows[k + 1 : top]
        if any(shape.entries(other) for _, other in between):
            damaged = shape.is_clean(cells) and not ANNOTATION(cells[0])
            if not damaged or shape.separates(between, row):
                break
        top = k
    # Several pairs such as "Scans,32" are settings, and not damaged rows.
    pairs = [c for _, c in rows[top:first] if sum(map(bool, c)) == 2 and not is_number(c[0])]
    return first if shape.width == len(shape.numeric) and len(pairs) > 1 else top


def _names(above: list[Row], shape: Shape) -> int | None:
    """Return the position of the names, among the wide rows of words just above the data."""

    def is_wide(k: int) -> bool:
        cells = above[k][1] if k >= 0 else [""]
        is_setting = len(cells) < shape.width and cells[0].endswith(":")
        return shape.spans(cells) and bool(shape.entries(cells)) and not is_setting

    def continues(k: int) -> bool:
        return is_wide(k - 1) and above[k - 1][0] == above[k][0] - 1

    def flaws(k: int) -> tuple[bool, ...]:
        cells = above[k][1]
        numbers, words = shape.tally(cells if len(cells) >= shape.width else ["", *cells])
        is_setting = bool(ANNOTATION(cells[0])) or cells[0].endswith((":", "="))
        return is_setting, numbers + words < len(shape.numeric), numbers > 0

    last = len(above) - 1
    while last >= 0 and not is_wide(last) and not shape.is_data(above[last][1]):
        last -= 1
    if not is_wide(last) or shape.is_data(above[last][1]):
        return None
    first = last
    while continues(first) and not shape.is_data(above[first - 1][1]):
        first -= 1
    if continues(first) or last - first >= _HEADER_ROWS:  # they are the end of the metadata
        return last
    return min(range(first, last + 1), key=flaws)


def is_scale(first: np.ndarray, rest: np.ndarray) -> bool:
    """Say whether a row is a scale, such as wavelengths: in order, and unlike the rows below."""

    def unevenness(rows: np.ndarray) -> np.ndarray:
        """Return the largest step over the smallest, or infinity if they differ in sign."""
        steps = np.diff(rows) * np.sign(rows[..., -1:] - rows[..., :1])
        return np.where(steps.min(axis=-1) > 0, steps.max(axis=-1) / steps.min(axis=-1), np.inf)

    known = np.isfinite(first)
    first, rest = first[known], rest[:, known]
    if len(first) < 3 or len(rest) < 3:
        return False
    with np.errstate(all="ignore"):
        own, others = unevenness(first), np.sort(unevenness(rest))[len(rest) // 4]
    if own < 1.05 and len(first) > 4 and others > 1.5:
        return True
    ordered = own < 1.5 <= others or (own < np.inf == others and len(first) > 5)
    return bool(ordered or own < 1.01 <= others) and is_far(first, rest)


def is_far(first: np.ndarray, rest: np.ndarray) -> bool:
    """Say whether nearly all of a row's values lie far outside the range of the rows below."""
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    with np.errstate(all="ignore"):
        return bool(np.mean(np.maximum(first - high, low - first) > high - low) >= 0.8)


def _has_numeric_names(body: list[Row], shape: Shape) -> bool:
    """Decide whether a first row of numbers is a header, or say that it may be."""
    (row, first), rest = body[0], [cells for _, cells in body[1 : 4 + 2**15 // shape.width]]
    short = len(first) == shape.width - 1 and all(len(cells) == shape.width for cells in rest)
    first, rest = [""] * short + first, [cells for cells in rest if len(cells) >= shape.width]
    names = shape.entries(first)
    if not rest or not names or len(first) < shape.width:
        return False
    values = np.array([[roughly(cells[j]) for j in shape.numeric] for cells in (first, *rest)])
    if is_scale(values[0], values[1:]):
        return True
    steps = {roughly(b) - roughly(a) for a, b in itertools.pairwise(names)}
    ordered = all(s > 0 for s in steps) or all(s < 0 for s in steps)
    if not ordered or not all(map(is_number, names)):
        return False
    integers = all(name.isdigit() for name in names)
    if not first[0] and all(cells[0] for cells in rest):  # an empty corner above row names
        return len(names) >= len(shape.numeric) - 1 and (integers or len(names) > 3)
    whole = all(cell.lstrip("-").isdigit() for cells in rest for cell in shape.entries(cells))
    counting = names[0] == "0" and steps <= {1}  # pandas' default names
    if integers and counting and not whole:
        return True
    if integers and len(names) > 2 and (counting or not whole):
        raise ValueError(
            f"row {row} could be column names or data ({listing(names, 4)}); "
            "say which with --header or --no-header"
        )
    return False


def find_start(rows: list[Row], shape: Shape, header: bool | None, notes: list[str]) -> Start:
    """Split rows that are not blank or comments. Whatever the result lacks lies above the table."""
    top = _top(rows, shape)
    position = _names(rows[:top], shape)
    if position is None:
        while top > 0 and shape.spans(rows[top - 1][1]) and not shape.entries(rows[top - 1][1]):
            top -= 1  # a row of missing values
        while top < len(rows) - 1 and rows[top][0] < shape.rows[0][0] + 50:
            if shape.spans(cells := rows[top][1]) or shape.is_clean(cells) or not any(cells[1:]):
                break
            top += 1  # a short row with a number, such as a count of the rows
        body = rows[top:]
        if header is None and _has_numeric_names(body, shape):
            row = body[0][0]
            notes.append(f"row {row} was taken as column names; if it is data, use --no-header")
            header = True
        return Start(body[0], body[1:]) if header else Start(None, body)
    if header is False:
        return Start(None, rows[position:])
    names, between = rows[position], rows[position + 1 : top]

    def is_record(cells: list[str]) -> bool:
        is_rule = all(set(cell) <= set("-=_+") for cell in cells) and "--" in "".join(cells)
        return not shape.entries(cells) and len(cells) >= min(2, shape.width) and not is_rule

    if extra := [row for row in between if not is_record(row[1])]:
        numbers, shown = [row for row, _ in extra], quoted(" ".join(extra[0][1]).strip())
        notes.append(
            f"the names are from row {names[0]}, and more header rows were skipped: "
            f"{listing(spans(numbers))} ({shown}). To take the names from row {numbers[0]}, "
            f"use --skip-rows {names[0]}"
        )
    return Start(names, [row for row in between if is_record(row[1])] + rows[top:])
