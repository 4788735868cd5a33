"""Follow a table from its first row to its last.

A row that has numbers in the table's columns is either kept, or named in an error. Only metadata
above the header and a second table are exempt. A row with none is kept if the table goes on below
it, unless it is a comment or belongs to the header.
"""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from jspca._tables.cells import Part, Sheet
from jspca._tables.header import commented_names, find_start
from jspca._tables.numbers import FRACTION, is_date, is_number, roughly
from jspca._tables.shape import find_run
from jspca._tables.suspects import refuse_totals
from jspca._tables.table import Notes, ReadOptions, Row, listing, spans
from jspca._tables.text import WHITESPACE

_FIGURE = re.compile(r"(?i)[(\[]?[-+]?(\d|inf(inity)?$)").match


class Body:
    """A table that is found in a file's first rows, and then given the others in order."""

    def __init__(
        self,
        head: Iterable[Row],
        options: ReadOptions,
        delimiter: str | None,
        notes: Notes,
        declared: list[str] | None = None,
    ) -> None:
        """`declared` holds names that the file gives apart from the table."""
        self._options, self._notes = options, notes
        if not (rows := self._filled(head)):
            raise ValueError("the file is empty")
        self.shape = shape = find_run(rows, delimiter == WHITESPACE)
        comments = {row: cells for row, cells in rows if shape.is_comment(cells)}
        if not (rows := [row for row in rows if row[0] not in comments]):
            raise ValueError("the file holds only comments")
        header, body = find_start(rows, shape, False if declared else options.header, notes)
        if not body:
            raise ValueError("the file has a header but no rows")
        start = (header or body)[0][0]
        last_comment = not header and options.header is None and comments.get(start - 1)
        if last_comment and (names := commented_names(last_comment, shape)):
            header, _ = [(start - 1, names)], comments.pop(start - 1)
        self._skipped: dict[str, list[int]] = {"repeated header": [], "second table": []}
        self._skipped["title or comment"] = [row for row, _ in rows if row < start] + list(comments)
        if delimiter == "," and shape.width == 2 and not (options.delimiter or options.decimal):
            one_name = len(header[0][1]) == 1 if header else rows[0][0] < start
            if one_name and all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(c)) for _, c in body):
                doubt = f"row {body[0][0]} could be two columns, or one with decimal commas"
                raise ValueError(f"{doubt}; say which with --delimiter , or --decimal ,")
        self._header = header[0][1] if header else declared or []
        self.names = _fit_names((start, self._header), shape.width, body)
        # Names that are all small whole numbers could come again as a sample.
        like_data = all(name.isdigit() and len(name) < 3 for name in self._header)
        self._recurs = not like_data or bool(FRACTION.search(" ".join(shape.rows[-1][1])))
        self._parts: list[Part] = []
        self._pending: list[Row] = []  # rows with no numbers since the last that had some
        self._misfits: list[tuple[int, int]] = []  # rows of another width, and that width
        self._final: Row = (body[0][0] - 1, [])  # the last row of data
        self._elsewhere, self._size = False, 0  # whether a second table is going on
        self.take(body)

    def _filled(self, rows: Iterable[Row]) -> list[Row]:
        filled = [row for row in rows if any(row[1])]
        kept = self._options.keeps(np.array([row for row, _ in filled], int))
        filled = [row for row, keep in zip(filled, kept, strict=True) if keep]
        if words := {code for code in self._options.missing if not is_number(code)}:
            return [(row, ["NA" if c in words else c for c in cells]) for row, cells in filled]
        return filled

    def _is_header(self, cells: list[str]) -> bool:
        """Say whether a row repeats the names of the numeric columns."""
        j = min(self.shape.numeric[-1], len(self._header) - 1)
        if j < 0 or j >= len(cells) or cells[j].lower() != self._header[j].lower():
            return False
        own, theirs = (" ".join(self.shape.entries(row)).lower() for row in (self._header, cells))
        return bool(own) and own == theirs and self._recurs

    def _belongs(self, cells: list[str]) -> bool:
        """Say whether a row is the table's, even if it is the last."""
        shape = self.shape
        marked = len(cells) > shape.numeric[-1] and any(cells[j] for j in shape.numeric)
        entries = shape.entries(cells)
        flagged = 2 * sum(bool(_FIGURE(entry)) for entry in entries) > max(len(shape.numeric), 2)
        wordy = shape.is_uniform(cells) and not any(self._is_header(c) for _, c in self._pending)
        return shape.is_data(cells) or (marked and not entries) or flagged or wordy

    def _other_periods(self, label: str) -> bool:
        """Recognise a series that begins again under a title, as yearly after monthly figures."""
        (_, final), titled = self._final, len(self._pending) > 1 or self._elsewhere
        dated = bool(final) and not self.names[0] and is_date(final[0]) and label.isdigit()
        return bool(dated and titled and (len(label) != len(final[0]) or label <= final[0]))

    def _settle_pending(self, cells: list[str]) -> None:
        """Numbers resume with these cells. Skip the rows before them if they were a heading."""
        recent = self._pending[-8:]
        if repeated := any(self._is_header(other) for _, other in recent):
            self._elsewhere = self._other_periods(cells[0])
        elif self._final[1]:
            self._elsewhere = self.shape.separates(recent, self._final[0], cells)
        if repeated or self._elsewhere:
            reason = "second table" if self._elsewhere else "repeated header"
            self._skipped[reason] += [row for row, _ in self._pending]
            self._pending = []

    def take(self, rows: Iterable[Row]) -> None:
        """Add the next rows."""
        shape, accepted = self.shape, []
        for row, cells in self._filled(rows):
            usual = len(cells) == shape.width and is_number(cells[shape.numeric[0]])
            if not (usual and not shape.spaced) and shape.is_comment(cells):
                self._skipped["title or comment"].append(row)
                continue
            heads = self._is_header(cells)
            belongs = not heads and (usual or self._belongs(cells))
            if self._pending and not heads and (belongs or any(map(is_number, cells))):
                self._settle_pending(cells)
            if self._elsewhere and not heads and not self._pending:
                self._skipped["second table"].append(row)
            elif belongs:
                accepted += [*self._pending, (row, cells)]
                self._pending, self._final = [], (row, cells)
            else:
                self._pending.append((row, cells))
        flat, width = [], len(self.names)
        for row, cells in accepted:
            # Short rows are padded. Between spaces there is no telling which cell is missing.
            if any(cells[width:]) or (len(cells) < width and shape.spaced):
                self._misfits.append((row, len(cells)))
                cells = []
            flat += cells if len(cells) == width else (cells + [""] * width)[:width]
        numbers = np.array([row for row, _ in accepted], int)
        self._add(Part(numbers, {}, pa.array(flat, pa.large_string()), np.arange(len(flat))))

    def extend(self, part: Part, final: Row) -> bool:
        """Add the next rows, already parsed, unless they need a closer look.

        `final` is the last of them as text.
        """
        names = {j: roughly(self.names[j]) for j in part.columns}
        numeric = not np.isnan(list(names.values())).any()
        again = numeric and np.all([part.columns[j] == name for j, name in names.items()], 0).any()
        if plain := not (again or self._pending or self._elsewhere):
            self._final = final
            self._add(part)
        return plain

    def _add(self, part: Part) -> None:
        self._parts.append(part)
        cells = len(part.rows) * (len(self.names) + 2)
        self._size += 16 * cells + 5 * part.texts.nbytes + 40 * len(part.places)
        self._options.require(self._size + 100 * sum(len(cells) for _, cells in self._pending))

    def sheet(self) -> Sheet:
        """Join the rows so far."""
        return Sheet(self._parts, self.names, bool(self._header))

    def finish(self) -> Sheet:
        """Report what was left out, and return the table."""
        self._skipped["footer"] = [row for row, _ in self._pending]
        for reason, rows in self._skipped.items():
            if rows:
                shown = listing(spans(sorted(rows)))
                self._notes.skip(sorted(rows), reason)
                self._notes.append(f"rows skipped as a {reason}: {shown} ({len(rows)} in all)")
        if second := self._skipped["second table"]:
            self._notes.append(f"to read the second table, use --skip-rows 1-{second[0] - 1}")
        if not self._header:
            self._notes.append("no header was found, so the columns are named V1, V2, ...")
        if self._misfits and not self._options.drop_unreadable:
            (row, count), all_rows = self._misfits[0], spans([row for row, _ in self._misfits])
            labelled = self.shape.spaced and bool(self.shape.labels)
            cause = "; a label that holds a space needs quotes" * labelled
            raise ValueError(
                f"row {row} has {count} cells where the table has {len(self.names)}{cause}. Mend "
                f"such rows ({len(self._misfits)} in all: {listing(all_rows)}), or leave them out "
                "with --drop-unreadable or --skip-rows"
            )
        sheet, self._parts = self.sheet(), []
        refuse_totals(sheet)
        return sheet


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
