"""Tell titles, the header and the data apart."""

import itertools

from jspca._tables.numbers import MISSING, is_number
from jspca._tables.table import listing
from jspca._tables.text import Rows

SAMPLE = 500  # rows looked at to judge a table's shape


def _cells(row: list[str], numeric: list[int]) -> list[str]:
    """Return a row's entries in the numeric columns, without the missing ones."""
    return [row[j] for j in numeric if j < len(row) and row[j].lower() not in MISSING]


def _is_data(row: list[str], numeric: list[int]) -> bool:
    numbers = sum(map(is_number, _cells(row, numeric)))
    words = len(_cells(row, numeric)) - numbers
    # A label with a number, as in "Year,2024,,", is a title if it leaves cells empty.
    return numbers > 0 and numbers >= words and (words == 0 or numbers + words == len(numeric))


def _spans(row: list[str], width: int, numeric: list[int]) -> bool:
    """Say whether a row is as wide as the table, which a title is not."""
    enough = sum(map(bool, row)) >= min(len(numeric), max(2, len(numeric) / 2))
    return enough and len(row) >= numeric[-1] and not any(row[width:])


def _has_numeric_names(rows: Rows, start: int, width: int, numeric: list[int]) -> bool:
    """Decide whether a first row of ordered whole numbers is a header, or say that it may be."""
    rest = [cells for row, cells in rows.items() if row > start][:SAMPLE]
    short = len(rows[start]) == width - 1 and all(len(cells) == width for cells in rest)
    first = [""] * short + rows[start]
    names = _cells(first, numeric)
    if not rest or not names or not all(name.isascii() and name.isdigit() for name in names):
        return False
    steps = {int(b) - int(a) for a, b in itertools.pairwise(names)}
    if not (all(step > 0 for step in steps) or all(step < 0 for step in steps)):
        return False
    if not first[0] and all(cells[0] for cells in rest):  # an empty corner above row names
        return len(names) >= len(numeric) - 1
    whole = all(cell.lstrip("-").isdigit() for cells in rest for cell in _cells(cells, numeric))
    counting = names[0] == "0" and steps <= {1}  # pandas' default names
    if counting and not whole:
        return True
    if len(names) > 2 and (counting or not whole):
        raise ValueError(
            f"row {start} could be column names or data ({listing(names, 4)}); "
            "say which with --header or --no-header"
        )
    return False


def find_start(
    rows: Rows, width: int, numeric: list[int], header: bool | None, notes: list[str]
) -> tuple[int, bool]:
    """Return the table's first row, and whether it names the columns."""
    first_data = next((row for row in rows if _is_data(rows[row], numeric)), max(rows))
    # Of the full rows just above the data, the first is the header. The others must be data,
    # however wrong they look, or a damaged row would vanish as a title.
    above = [row for row in rows if row < first_data and _spans(rows[row], width, numeric)]
    while len(above) > 1 and above[1] > above[0] + 1 and _cells(rows[above[1]], numeric):
        above.pop(0)
    start = above[0] if above else first_data
    if header is not None:
        return start, header
    if above:
        return start, bool(_cells(rows[start], numeric))
    if _has_numeric_names(rows, start, width, numeric):
        notes.append(f"row {start} was taken as column names; if it is data, use --no-header")
        return start, True
    return start, False
