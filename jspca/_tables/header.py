"""Tell the header, and what lies above it, from a table's first rows."""

import re

import numpy as np

from jspca._tables.numbers import FRACTION, is_measurement, is_number, is_scale, roughly
from jspca._tables.shape import Shape
from jspca._tables.table import Notes, Row, listing, quoted, spans
from jspca._tables.text import ANNOTATION

_HEADER_ROWS = 4  # names, units, and the like
_PROSE = re.compile(  # among names that are joined by commas
    r"\b([Tt]he|is|are|was|were|this|since|not)\b|,(of|in|on|at|to|by|for|from|with|and)\b|\w[.!]$"
).search


def _top(rows: list[Row], shape: Shape) -> int:
    """Return the position of the first data row, going up from the run past any damaged rows."""
    tests = shape.is_clean, shape.is_data, any
    anchor = next(row for test in tests for row, cells in shape.rows if test(cells))
    first = top = next((k for k, row in enumerate(rows) if row[0] >= anchor), len(rows) - 1)
    for k in reversed(range(first)):
        (row, cells), between = rows[k], rows[k + 1 : top]
        if not shape.is_data(cells) or shape.may_be_names(cells):
            continue
        words = [shape.entries(other) for _, other in between if not shape.is_uniform(other)]
        earlier = (shape.entries(other) for _, other in rows[:k] if not ANNOTATION(other[0]))
        if any(words) and not any(entries and entries in words for entries in earlier):
            whole = shape.is_clean(cells, is_measurement) and not ANNOTATION(cells[0])
            if not whole or shape.separates(between, row, rows[top][1]):
                break
        top = k
    # Pairs such as "Scans,32" are settings, and not damaged rows.
    pairs = [c for _, c in rows[top:first] if sum(map(bool, c)) == 2 and not is_measurement(c[0])]
    lone = len(pairs) == 1 and shape.width > 2 and not FRACTION.search(pairs[0][1])
    settings = not shape.labels and (lone or len({cells[0] for cells in pairs}) > 1)
    return first if settings and _names(rows[:top], shape) is None else top


def _names(above: list[Row], shape: Shape) -> int | None:
    """Return the position of the names, among the wide rows of words just above the data."""

    def is_wide(cells: list[str]) -> bool:
        is_setting = len(cells) < shape.width and cells[0].endswith(":")
        return shape.spans(cells) and bool(shape.entries(cells)) and not is_setting

    def flaws(k: int) -> tuple[bool, ...]:
        cells = above[k][1]
        entries = shape.entries(cells if len(cells) >= shape.width else ["", *cells])
        is_setting = bool(ANNOTATION(cells[0])) or cells[0].endswith((":", "="))
        return is_setting, len(entries) < len(shape.numeric), any(map(is_number, entries))

    block: list[int] = []
    for k, (row, cells) in reversed(list(enumerate(above))):
        units_only = all(shape.is_uniform(above[j][1]) for j in block)
        joined = is_wide(cells) and (units_only or row == above[block[-1]][0] - 1)
        if shape.is_data(cells) and not shape.may_be_names(cells):
            return block[0] if block and joined else min(block[::-1], key=flaws, default=None)
        if joined:
            block.append(k)
        elif block:
            break
    # More rows than a header has are the end of the metadata.
    return block[0] if len(block) > _HEADER_ROWS else min(block[::-1], key=flaws, default=None)


def commented_names(cells: list[str], shape: Shape) -> list[str] | None:
    """Return the names in a comment, as NumPy's savetxt writes them, unless it is prose."""
    first = cells[0].lstrip("#% " if shape.spaced else "# ")
    names = [name for name in (first, *cells[1:]) if name]
    counted = cells[0] == "#" and (not shape.spaced or shape.rows[0][1][0].isdigit())
    names = cells if counted and len(names) < shape.width else names
    return names if len(names) == shape.width and not _PROSE(",".join(names)) else None


def _has_numeric_names(body: list[Row], shape: Shape) -> bool:
    """Decide whether a first row of numbers is a header. Raise an error if it could be either."""
    (row, first), rest = body[0], [cells for _, cells in body[1 : 4 + 2**15 // shape.width]]
    rest = [c for c in rest if c != first and len(c) >= shape.width and shape.is_data(c)]
    first = [""] * (len(first) == shape.width - 1) + first
    names = shape.entries(first)
    if not rest or not names or len(first) < shape.width:
        return False
    values = np.array([[roughly(cells[j]) for j in shape.numeric] for cells in (first, *rest)])
    own, scale = values[0, np.isfinite(values[0])], is_scale(values[0], values[1:])
    steps, whole = np.diff(own), not (values[1:] % 1 > 0).any()
    if not scale and not (all(map(is_number, names)) and abs(np.sign(steps).sum()) == len(steps)):
        return False
    integers = all(name.isdigit() for name in names if is_number(name))
    if not first[0] and all(cells[0] for cells in rest):  # an empty corner above row names
        return len(names) >= len(shape.numeric) - 1 and (scale or integers or len(names) > 3)
    counting = names[0] == "0" and (steps == 1).all()  # pandas' default names
    # An outlier or a row of ratings can be in order too, but is not also long or finely spaced.
    fine = scale and (len(own) > 12 or abs(steps).max() < abs(own).min() / 10)
    sure = fine or (integers and not whole and (counting or (scale and len(own) > 4)))
    if not sure and (scale or (integers and len(names) > 2 and (counting or not whole))):
        advice = "say which with --header or --no-header"
        raise ValueError(f"row {row} could be column names or data ({listing(names, 4)}); {advice}")
    return bool(sure)


def find_start(
    rows: list[Row], shape: Shape, header: bool | None, notes: Notes
) -> tuple[list[Row], list[Row]]:
    """Return the header's rows, names first, and the rows below. The others lie above the table."""
    top = _top(rows, shape)
    position = _names(rows[:top], shape)
    if position is None:
        while top > 0 and shape.spans(rows[top - 1][1]) and not shape.entries(rows[top - 1][1]):
            top -= 1  # a row of missing values
        cells = rows[top][1]
        counts = len(cells) > 1 and not shape.spans(cells) and len(cells) < shape.width
        if counts and not FRACTION.search(" ".join(cells)) and top < len(rows) - 1:
            top += bool(FRACTION.search(" ".join(rows[top + 1][1])))  # of the rows and columns
        if not (header or (header is None and _has_numeric_names(rows[top:], shape))):
            return [], rows[top:]
        position = top
    elif header is False:
        return [], rows[position:]
    names, below = rows[position], rows[position + 1 :]
    if header is None and any(map(is_number, shape.entries(names[1]))):
        notes.append(f"row {names[0]} was taken as column names; if it is data, use --no-header")
    start = next((k for k, (_, cells) in enumerate(below) if shape.is_data(cells)), 0)

    def is_record(cells: list[str]) -> bool:
        is_rule = all(set(cell) <= set("-=_+") for cell in cells) and "--" in "".join(cells)
        return not shape.entries(cells) and len(cells) >= min(2, shape.width) and not is_rule

    if extra := [row for row in below[:start] if not is_record(row[1])]:
        numbers, shown = [row for row, _ in extra], quoted(" ".join(extra[0][1]).strip())
        notes.skip(numbers, "header")
        skipped = f"more header rows were skipped: {listing(spans(numbers))} ({shown})"
        advice = f"To take the names from row {numbers[0]}, use --skip-rows {names[0]}"
        notes.append(f"the names are from row {names[0]}, and {skipped}. {advice}")
    return [names, *extra], [row for row in below[:start] if is_record(row[1])] + below[start:]
