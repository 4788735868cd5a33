"""Cut a rectangular table out of a file's rows."""

import collections
import itertools
import re
from typing import NamedTuple

import pandas as pd

from jspca._tables.header import SAMPLE, find_start
from jspca._tables.numbers import MISSING, is_number
from jspca._tables.table import ReadOptions, listing
from jspca._tables.text import WHITESPACE, Rows

_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?").fullmatch
_COMMENT = re.compile(r"#(\s|#|$)").match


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


def _is_comment(cells: list[str], width: int, numeric: list[int]) -> bool:
    """Recognise a comment, but not a column named "#" or a row labelled "# 1"."""
    labelled = len(cells) == width and (cells[0] == "#" or is_number(cells[numeric[0]]))
    return bool(_COMMENT(cells[0])) and not labelled


def _comment_names(cells: list[str], width: int) -> list[str] | None:
    """Return the names in a comment, as NumPy's savetxt writes them."""
    names = [name for name in (cells[0].lstrip("# "), *cells[1:]) if name]
    return names if len(names) == width else None


def _refuse_lone_commas(body: Rows, names: list[str] | None, titled: bool) -> None:
    """Under a single name, "1,5" could be one number or two."""
    one_name = titled if names is None else len(names) == 1
    if one_name and all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row)) for row in body.values()):
        raise ValueError(
            f"row {min(body)} could be two columns, or one with decimal commas; "
            "say which with --delimiter , or --decimal ,"
        )


def _rectangle(body: Rows, width: int, delimiter: str | None) -> pd.DataFrame:
    """Pad short rows. Between spaces there is no telling which cell is the missing one."""
    for row, cells in body.items():
        if any(cells[width:]) or (len(cells) < width and delimiter == WHITESPACE):
            raise ValueError(
                f"row {row} has {len(cells)} cells where the table has {width}; "
                f"mend it, or leave it out with --skip-rows {row}"
            )
    last = max(body)
    if len(body) > 2 and any(map(_TOTAL, body[last])) and not any(map(_TOTAL, body[min(body)])):
        raise ValueError(f"row {last} looks like a total; rename it, or use --skip-rows {last}")
    padded = [row if len(row) == width else (row + [""] * width)[:width] for row in body.values()]
    return pd.DataFrame(padded, index=list(body), dtype=object)


def find_table(rows: Rows, options: ReadOptions, delimiter: str | None, notes: list[str]) -> Sheet:
    """Drop blank rows, titles and comments, and name the columns."""
    rows = {k: cells for k, cells in rows.items() if any(cells) and k not in options.skip_rows}
    if not rows:
        raise ValueError("the file is empty")
    plain = [cells for cells in itertools.islice(rows.values(), SAMPLE) if not _COMMENT(cells[0])]
    width, numeric = _numeric_columns(plain if len(plain) > 1 else list(rows.values())[:SAMPLE])
    comments = {k: cells for k, cells in rows.items() if _is_comment(cells, width, numeric)}
    rows = {k: cells for k, cells in rows.items() if k not in comments}
    if not rows:
        raise ValueError("the file holds only comments")

    start, has_header = find_start(rows, width, numeric, options.header, notes)
    names = rows.pop(start) if has_header else None
    if not has_header and options.header is None and start - 1 in comments:
        names = _comment_names(comments[start - 1], width)
        comments = {k: cells for k, cells in comments.items() if not names or k != start - 1}
    titles = [k for k in rows if k < start]
    body = {k: cells for k, cells in rows.items() if k >= start}
    if not body:
        raise ValueError("the file has a header but no rows")
    if titles or comments:
        notes.append(f"rows skipped as a title or comment: {listing(sorted([*titles, *comments]))}")
    if delimiter == "," and width == 2 and not (options.delimiter or options.decimal):
        _refuse_lone_commas(body, names, bool(titles))

    if names is None:
        notes.append("no header was found, so the columns are named V1, V2, ...")
        return Sheet(_rectangle(body, width, delimiter), [f"V{j + 1}" for j in range(width)], False)
    if len(names) == width - 1:
        trailing = not any(cells[-1] for cells in body.values())
        names = [*names, ""] if trailing else ["", *names]  # R leaves row names out of the header
    if len(names) < width:
        raise ValueError(f"row {start} has {len(names)} names for {width} columns")
    names = names[:width] if not any(names[width:]) else names
    return Sheet(_rectangle(body, len(names), delimiter), names, True)
