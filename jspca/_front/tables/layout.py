"""Find the header and the data among a file's rows."""

import collections
import itertools
import re
from typing import NamedTuple

import pandas as pd

from jspca._front.tables.numbers import MISSING, is_number
from jspca._front.tables.table import ReadOptions, listing
from jspca._front.tables.text import Rows

_SAMPLE = 500
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?").fullmatch


class Sheet(NamedTuple):
    """Text cells indexed by file row, with each column's name. A row-name column's is empty."""

    cells: pd.DataFrame
    names: list[str]
    has_header: bool


def _numeric_columns(rows: list[list[str]]) -> tuple[int, list[int]]:
    """Return the usual row width, and the columns in which numbers are at least half."""
    with_numbers = [cells for cells in rows if any(map(is_number, cells))]
    if not with_numbers:
        raise ValueError("the file holds no numbers; check --delimiter if it should")
    widths = collections.Counter(map(len, with_numbers))
    width = max(widths, key=lambda w: (widths[w], w))
    columns = zip(*(cells for cells in with_numbers if len(cells) == width), strict=True)
    present = [[cell for cell in column if cell.lower() not in MISSING] for column in columns]
    numeric = [j for j, c in enumerate(present) if c and 2 * sum(map(is_number, c)) >= len(c)]
    return width, numeric or list(range(width))


def _has_numeric_names(
    first: list[str], rest: list[list[str]], numeric: list[int], row: int
) -> bool:
    """Decide whether a first row of numbers is a header, or say that it cannot be told."""
    names = [first[j] for j in numeric if j < len(first) and first[j]]
    if not first[0] and rest and all(cells[0] for cells in rest):
        return len(names) >= len(numeric) - 1 and _is_header_like(names, rest, numeric, True)
    if not _is_header_like(names, rest, numeric, False):
        return False
    if names == [str(j) for j in range(len(names))]:  # pandas' default names
        return True
    raise ValueError(
        f"row {row} could be column names or data ({listing(names, 4)}); "
        "say which with --header or --no-header"
    )


def _is_header_like(
    names: list[str], rest: list[list[str]], numeric: list[int], corner: bool
) -> bool:
    """Recognise years, wavelengths or positions: whole numbers in order, unlike the data."""
    if not names or not all(name.isascii() and name.isdigit() for name in names):
        return False
    steps = {int(b) - int(a) for a, b in itertools.pairwise(names)}
    ordered = all(step > 0 for step in steps) or all(step < 0 for step in steps)
    whole = all(cells[j].lstrip("-").isdigit() for cells in rest for j in numeric if j < len(cells))
    if corner:
        return ordered
    counting = names[0] == "0" and steps <= {1}
    return ordered and (
        (not whole and (counting or len(names) > 2)) or (counting and len(names) > 2)
    )


def _find_header(
    rows: Rows, width: int, numeric: list[int], wanted: bool | None
) -> tuple[int | None, int]:
    """Return the header's row, if there is one, and the table's first row."""

    def spans(cells: list[str]) -> bool:
        filled = sum(map(bool, cells))
        return len(cells) >= numeric[-1] and filled >= min(len(numeric), max(2, len(numeric) / 2))

    def is_data(cells: list[str]) -> bool:
        numbers = sum(is_number(cells[j]) for j in numeric if j < len(cells))
        words = sum(cells[j].lower() not in MISSING for j in numeric if j < len(cells)) - numbers
        # A label with a number, as in "Year,2024,,", is a title if it leaves cells empty.
        return numbers > 0 and numbers >= words and (words == 0 or numbers + words == len(numeric))

    order = list(rows)
    first_data = next((row for row in order if is_data(rows[row])), order[-1])
    # Of the full rows just above the data, the first is the header. The others must be data,
    # however wrong they look, or a damaged row would vanish as a title.
    above = [row for row in order if row < first_data and spans(rows[row])]
    above = [row for row in above if len(rows[row]) <= width or not any(rows[row][width:])]
    while len(above) > 1 and above[1] > above[0] + 1 and not _all_missing(rows[above[1]], numeric):
        above.pop(0)
    start = above[0] if above else first_data
    if wanted is None:
        rest = [rows[row] for row in order if row > start][:_SAMPLE]
        if above:
            wanted = not _all_missing(rows[start], numeric)
        else:
            short = len(rows[start]) == width - 1 and all(len(cells) == width for cells in rest)
            first = [""] * (short and bool(rest)) + rows[start]
            wanted = _has_numeric_names(first, rest, numeric, start)
    return (start if wanted else None), start


def _all_missing(cells: list[str], numeric: list[int]) -> bool:
    return all(cells[j].lower() in MISSING for j in numeric if j < len(cells))


def _comment_header(comments: Rows, start: int, width: int) -> list[str] | None:
    """Return the names in a comment just above the data, as NumPy's savetxt writes them."""
    cells = comments.get(start - 1, ["#"])
    names = [name for name in (cells[0].lstrip("# "), *cells[1:]) if name]
    return names if len(names) == width else None


def find_table(rows: Rows, options: ReadOptions, delimiter: str | None, notes: list[str]) -> Sheet:
    """Drop blank rows, titles and comments, and name the columns."""
    rows = {
        row: cells for row, cells in rows.items() if any(cells) and row not in options.skip_rows
    }
    if not rows:
        raise ValueError("the file is empty")
    width, numeric = _numeric_columns(list(itertools.islice(rows.values(), _SAMPLE)))
    comments = {
        row: cells
        for row, cells in rows.items()
        if re.match(r"#(\s|#|$)", cells[0]) and (len(cells) != width or cells[0] != "#")
        if not (len(cells) == width and numeric[0] > 0 and is_number(cells[numeric[0]]))
    }
    rows = {row: cells for row, cells in rows.items() if row not in comments} or rows
    header, start = _find_header(rows, width, numeric, options.header)
    names = rows[header] if header else _comment_header(comments, start, width)
    if names is not None and not header and options.header is not False:
        del comments[start - 1]
    elif not header:
        names = None
        notes.append("no header was found, so the columns are named V1, V2, ...")
    if skipped := sorted([*comments, *(row for row in rows if row < start)]):
        notes.append(f"rows skipped as a title or comment: {listing(skipped)}")
    body = {row: cells for row, cells in rows.items() if row >= start and row != header}
    if not body:
        raise ValueError("the file has a header but no rows")

    above = [rows[row] for row in rows if row < start] + [names or []]
    if delimiter == "," and width == 2 and not options.delimiter and not options.decimal:
        whole = all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(cells)) for cells in body.values())
        if (whole and len(names or "  ") != 2) or (whole and not names and any(above)):
            raise ValueError(
                f"row {min(body)} could be two columns, or one with decimal commas; "
                "say which with --delimiter , or --decimal ,"
            )
    if names is not None and len(names) == width - 1:
        trailing = not any(cells[-1] for cells in body.values())
        names = [*names, ""] if trailing else ["", *names]  # R leaves row names out of the header
    width = max(width, len(names or []))
    for row, cells in body.items():
        if any(cells[width:]) or (len(cells) < width and delimiter == " "):
            raise ValueError(
                f"row {row} has {len(cells)} cells where the table has {width}; "
                f"mend it, or leave it out with --skip-rows {row}"
            )
    last = max(body)
    if len(body) > 2 and any(map(_TOTAL, body[last])) and not any(map(_TOTAL, body[min(body)])):
        raise ValueError(f"row {last} looks like a total; rename it, or use --skip-rows {last}")
    padded = [
        (cells + [""] * width)[:width] if len(cells) != width else cells for cells in body.values()
    ]
    frame = pd.DataFrame(padded, index=list(body), dtype=object)
    return Sheet(frame, names or [f"V{j + 1}" for j in range(width)], names is not None)
