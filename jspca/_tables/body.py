"""Follow a table from its first row to its last."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jspca._arrays.threads import sum_over
from jspca._tables.header import find_start
from jspca._tables.numbers import is_number
from jspca._tables.shape import find_run
from jspca._tables.table import ReadOptions, Row, listing, quoted, spans
from jspca._tables.text import WHITESPACE

_HEADING_ROWS = 8
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?").fullmatch


class Part(NamedTuple):
    """Some of a table's rows. Each cell is held as a number, or else as text."""

    rows: np.ndarray  # in the file
    columns: dict[int, np.ndarray]  # those held as numbers, with NaN for a gap
    texts: pa.Array
    places: np.ndarray  # of the texts, counting cells row by row


class Sheet(NamedTuple):
    """A whole table, joined from its parts. A row-name column's name is empty."""

    names: list[str]
    has_header: bool
    rows: np.ndarray
    values: np.ndarray  # with NaN in place of text
    counts: np.ndarray  # of each column's values
    texts: pd.Series
    places: np.ndarray


class Body:
    """A table that is found in a file's first rows, and then given the others in order."""

    def __init__(
        self,
        head: Iterable[Row],
        options: ReadOptions,
        delimiter: str | None,
        notes: list[str],
        declared: list[str] | None = None,
    ) -> None:
        """`declared` holds names that the file gives apart from the table."""
        self._options, self._delimiter, self._notes = options, delimiter, notes
        if not (rows := self._filled(head)):
            raise ValueError("the file is empty")
        self.shape = shape = find_run(rows)
        comments = {row: cells for row, cells in rows if shape.is_comment(cells)}
        if not (rows := [row for row in rows if row[0] not in comments]):
            raise ValueError("the file holds only comments")
        names, body = find_start(rows, shape, False if declared else options.header, notes)
        if not body:
            raise ValueError("the file has a header but no rows")
        start = (names or body[0])[0]
        if not names and options.header is None and (cells := comments.get(start - 1)):
            words = [word for word in (cells[0].lstrip("# "), *cells[1:]) if word]
            if len(words) == shape.width:  # as NumPy's savetxt writes them
                names, _ = (start - 1, words), comments.pop(start - 1)
        self._skipped = [row for row, _ in rows if row < start] + list(comments)
        if delimiter == "," and shape.width == 2 and not (options.delimiter or options.decimal):
            _refuse_lone_commas(body, len(names[1]) == 1 if names else rows[0][0] < start)
        self._header = names[1] if names else declared
        self.names = _fit_names(names or (start, declared or []), shape.width, body)
        self._parts: list[Part] = []
        self._pending: list[Row] = []  # rows since the last data, which may be a footer
        self._last, self._final, self._size = body[0][0] - 1, list[str](), 0
        self._first = body[0][1]
        self.ended = False
        self.take(body)

    def _filled(self, rows: Iterable[Row]) -> list[Row]:
        filled = [row for row in rows if any(row[1])]
        kept = self._options.keeps(np.array([row for row, _ in filled], int))
        filled = [row for row, keep in zip(filled, kept, strict=True) if keep]
        if words := {code for code in self._options.missing if not is_number(code)}:
            return [(row, ["NA" if c in words else c for c in cells]) for row, cells in filled]
        return filled

    @property
    def is_running(self) -> bool:
        """Whether the last row seen was data."""
        return not self._pending

    def _belongs(self, row: int, cells: list[str]) -> bool:
        """Say whether a row is surely the table's. After a break, that takes more."""
        shape, (numbers, words) = self.shape, self.shape.tally(cells)
        marked = not numbers + words and any(cells[j] for j in shape.numeric if j < len(cells))
        whole = len(cells) > shape.numeric[-1] and not any(cells[len(self.names) :])
        if self._pending or row > self._last + 1:
            enough = numbers > 1 or len(shape.numeric) < 3 or bool(self._options.columns)
            return whole and (marked or (enough and shape.is_data(cells)))
        repeated = words > 1 and len(set(shape.entries(cells))) == 1
        complete = numbers > 0 and numbers + words == len(shape.numeric)
        damaged = complete and self._delimiter != WHITESPACE
        return shape.is_data(cells) or (whole and bool(marked or repeated or damaged))

    def _starts_another(self, cells: list[str]) -> bool:
        """Say whether a row is the first with numbers under another table's header."""
        numbers_before, _ = self.shape.tally(self._pending[-1][1])
        if numbers_before or not self._final or not any(map(is_number, cells)):
            return False
        return self.shape.separates(self._pending[-_HEADING_ROWS:], self._last, self._header)

    def take(self, rows: Iterable[Row]) -> None:
        """Add the next rows, up to the table's end."""
        shape, width, accepted = self.shape, len(self.names), []
        for row, cells in self._filled(rows):
            usual = len(cells) == shape.width and is_number(cells[shape.numeric[0]])
            if not usual and shape.is_comment(cells):
                self._skipped.append(row)
                continue
            if self._pending and self._starts_another(cells):
                self.ended = True
                break
            if (usual and not self._pending and row == self._last + 1) or self._belongs(row, cells):
                accepted += [*self._pending, (row, cells)]
                self._pending, self._last, self._final = [], row, cells
            else:
                self._pending.append((row, cells))
        flat = []
        for row, cells in accepted:
            # Short rows are padded. Between spaces there is no telling which cell is missing.
            if any(cells[width:]) or (len(cells) < width and self._delimiter == WHITESPACE):
                raise ValueError(
                    f"row {row} has {len(cells)} cells where the table has {width}; mend it, "
                    f"or use --skip-rows {row}, or --skip-rows {row}- if the table ends there"
                )
            flat += cells if len(cells) == width else (cells + [""] * width)[:width]
        numbers = np.array([row for row, _ in accepted], int)
        self._add(Part(numbers, {}, pa.array(flat, pa.large_string()), np.arange(len(flat))))

    def extend(self, part: Part, final: Row) -> None:
        """Add the next rows, already parsed. `final` is the last of them as text."""
        self._last, self._final = final
        self._add(part)

    def _add(self, part: Part) -> None:
        self._parts.append(part)
        cells = len(part.rows) * (len(self.names) + 2)
        self._size += 16 * cells + 5 * part.texts.nbytes + 40 * len(part.places)
        self._options.require(self._size + 100 * sum(len(cells) for _, cells in self._pending))

    def sheet(self) -> Sheet:
        """Join the rows so far."""
        parts, width = self._parts, len(self.names)
        ends = np.cumsum([len(part.rows) for part in parts])
        values, starts = np.empty((ends[-1], width)), [0, *ends[:-1]]

        def fill(k: int) -> np.ndarray:
            own, counts = values[starts[k] : ends[k]], np.zeros(width, int)
            own[:] = np.nan
            for j, column in parts[k].columns.items():
                own[:, j], counts[j] = column, len(column) - np.count_nonzero(np.isnan(column))
            return counts

        counts = sum_over(fill, range(len(parts)))
        rows = np.concatenate([part.rows for part in parts])
        texts = pd.arrays.ArrowStringArray(pa.chunked_array([part.texts for part in parts]))
        places = np.concatenate([p.places + k * width for p, k in zip(parts, starts, strict=True)])
        return Sheet(self.names, bool(self._header), rows, values, counts, pd.Series(texts), places)

    def finish(self) -> Sheet:
        """Report what was left out, and return the table."""
        if self._skipped:
            rows = listing(spans(sorted(self._skipped)))
            self._notes.append(f"rows skipped as a title or comment: {rows}")
        if not self._header:
            self._notes.append("no header was found, so the columns are named V1, V2, ...")
        if self._pending:
            (first, cells), count = self._pending[0], len(self._pending)
            shown = quoted(" ".join(cells).strip())
            self._notes.append(
                f"a second table starts at row {first} ({shown}), and was skipped. To read it, use "
                f"--skip-rows 1-{first - 1}; to join it to the first, --skip-rows "
                f"{','.join(spans([row for row, _ in self._pending]))}"
                if self.ended
                else f"rows from {first} on were skipped as a footer ({count} in all: {shown})"
            )
        sheet, self._parts = self.sheet(), []
        is_total = any(map(_TOTAL, self._final)) and not any(map(_TOTAL, self._first))
        if is_total and len(sheet.rows) > 2:
            row = self._last
            raise ValueError(f"row {row} looks like a total; rename it, or use --skip-rows {row}")
        return sheet


def _refuse_lone_commas(body: list[Row], has_one_name: bool) -> None:
    """Under a single name, "1,5" could be one number or two."""
    if has_one_name and all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(cells)) for _, cells in body):
        raise ValueError(
            f"row {body[0][0]} could be two columns, or one with decimal commas; "
            "say which with --delimiter , or --decimal ,"
        )


def _fit_names(header: Row, width: int, body: list[Row]) -> list[str]:
    """Return a name for each column."""
    row, names = header
    if not names:
        return [f"V{j + 1}" for j in range(width)]
    if len(names) == width - 1:
        trailing = not any(cells[-1] for _, cells in body if len(cells) == width)
        return [*names, ""] if trailing else ["", *names]  # R leaves row names out of the header
    if len(names) < width:
        raise ValueError(f"row {row} has {len(names)} names for {width} columns")
    return names if any(names[width:]) else names[:width]
