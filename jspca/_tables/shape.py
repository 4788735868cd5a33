"""The rule that finds a table: a run of equally wide rows with numbers in the same columns."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from jspca._tables.numbers import is_missing, is_number
from jspca._tables.table import Row
from jspca._tables.text import ANNOTATION

_COMMENT = re.compile(r"#(\s|#|$)").match


class Shape(NamedTuple):
    """A run of rows, and what it says about any other row."""

    rows: list[Row]
    width: int
    numeric: list[int]  # the columns in which numbers are at least half

    @property
    def size(self) -> int:
        return len(self.rows) * len(self.numeric)

    def entries(self, cells: list[str]) -> list[str]:
        """Return a row's cells in the numeric columns, without the missing ones."""
        return [cells[j] for j in self.numeric if j < len(cells) and not is_missing(cells[j])]

    def tally(self, cells: list[str]) -> tuple[int, int]:
        """Return how many of those are numbers, and how many are words."""
        numbers = sum(map(is_number, entries := self.entries(cells)))
        return numbers, len(entries) - numbers

    def is_data(self, cells: list[str]) -> bool:
        """Say whether a row is data, however damaged. "Year,2024,," is not."""
        numbers, words = self.tally(cells)
        return numbers > 0 and numbers >= words and words in (0, len(self.numeric) - numbers)

    def is_clean(self, cells: list[str]) -> bool:
        """Say whether a row is data beyond doubt."""
        numbers, words = self.tally(cells)
        return len(cells) == self.width and not words and 2 * numbers > len(self.numeric)

    def spans(self, cells: list[str]) -> bool:
        """Say whether a row is as wide as the table, which a title is not."""
        count = len(self.numeric)
        enough = sum(map(bool, cells)) >= min(count, max(2, count / 2))
        return enough and len(cells) >= self.numeric[-1] and not any(cells[self.width :])

    def is_comment(self, cells: list[str]) -> bool:
        """Recognise a comment, but not a column named "#" or a row labelled "# 1"."""
        if not _COMMENT(cells[0]):
            return False
        whole = len(cells) == self.width
        return not (whole and (cells[0] == "#" or is_number(cells[self.numeric[0]])))

    def separates(self, between: Sequence[Row], after: int, names: list[str] | None = None) -> bool:
        """Say whether rows that follow row `after`, and are not data, head another table.

        That takes a header, and a blank row, a title or this table's own names. Otherwise they
        are damaged rows, which must not end a table unseen.
        """

        def is_header(cells: list[str]) -> bool:
            words = [cell for cell in cells if not is_missing(cell) and not is_number(cell)]
            numbers, misplaced = self.tally(cells)
            placed = misplaced > numbers or any(cells[self.width :])
            return placed and not numbers and len(set(words)) >= min(2, self.width)

        headers = [cells for _, cells in between if is_header(cells)]
        titled = any(sum(map(bool, c)) == 1 < self.width for _, c in between if not is_header(c))
        apart = bool(between) and between[-1][0] - after > len(between)
        return bool(headers) and (apart or titled or names in headers)


def _shape(rows: list[Row]) -> Shape:
    columns = zip(*(cells for _, cells in rows[:500]), strict=True)
    present = [[cell for cell in column if not is_missing(cell)] for column in columns]
    numeric = [j for j, c in enumerate(present) if c and 2 * sum(map(is_number, c)) >= len(c)]
    return Shape(rows, len(present), numeric or list(range(len(present))))


def find_run(rows: list[Row]) -> Shape:
    """Return the first run that looks like a table, or else the largest.

    Metadata holds numbers too, but in few rows or in one column.
    """

    def width(row: Row) -> int:
        return len(row[1]) * any(map(is_number, row[1]))

    plain = [row for row in rows if not ANNOTATION(row[1][0])]
    if sum(map(bool, map(width, plain))) < 2:
        plain = [row for row in rows if not _COMMENT(row[1][0])]
    candidates = plain if len(plain) > 1 else rows
    groups = [(key, list(run)) for key, run in itertools.groupby(candidates, width)]
    runs = [
        (_shape(run), k > 0 and not groups[k - 1][0] and len(groups[k - 1][1][-1][1]) >= key - 1)
        for k, (key, run) in enumerate(groups)
        if key
    ]
    if not runs:
        raise ValueError("the file holds no numbers; check --delimiter if it should")
    largest = max((shape for shape, _ in runs), key=lambda shape: shape.size)
    for shape, headed in runs:
        if len(shape.rows) > 3 and len(shape.numeric) > 1 and (headed or shape is largest):
            return shape
    return largest
