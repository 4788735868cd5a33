"""Read an xlsx workbook: choose the sheet, and then treat its cells as a text file's."""

import contextlib
import zipfile
from typing import IO, Any

import openpyxl
from openpyxl.utils import get_column_letter

from jspca._tables import cells
from jspca._tables.body import Body
from jspca._tables.columns import Draft
from jspca._tables.shape import find_run
from jspca._tables.table import ReadOptions, Row, listing

_BYTES_PER_BYTE = 12  # of memory, for the unpacked XML


def _text(value: Any, decimal: str | None) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal or ".")
    return "" if value is None else str(value).strip()


def _rows(file: IO[bytes], sheet: Any, options: ReadOptions) -> tuple[list[Row], list[str]]:
    """Return a sheet's filled rows, and the addresses of the formulas that have no value."""

    def filled(sheet: Any) -> dict[tuple[int, int], Any]:
        sheet.reset_dimensions()  # some writers declare a wrong size
        stored = (cell for row in sheet.rows for cell in row if hasattr(cell, "row"))
        return {(cell.row, cell.column): (cell.value, cell.data_type) for cell in stored}

    found = filled(sheet)
    formulas = [place for place, (_, kind) in found.items() if kind == "f"]
    if formulas:
        found = filled(openpyxl.load_workbook(file, read_only=True, data_only=True)[sheet.title])
    texts = {place: _text(value, options.decimal) for place, (value, _) in found.items()}
    places = [place for place, text in texts.items() if text]
    width = max((column for _, column in places), default=0)
    rows = dict.fromkeys(row for row, _ in places)
    options.require(60 * width * len(rows))
    unsaved = [f"{get_column_letter(j)}{i}" for i, j in formulas if found[i, j] == (None, "n")]
    return [(row, [texts.get((row, j + 1), "") for j in range(width)]) for row in rows], unsaved


def _merit(rows: list[Row]) -> float:
    """Rate a sheet. A cover sheet has few numbers, or a short column of them beside labels."""
    with contextlib.suppress(ValueError):
        run = find_run(rows)
        labelled = sum(map(bool, run.rows[0][1])) > len(run.numeric)
        is_table = len(run.numeric) > 1 or not labelled or len(run.rows) >= 20
        return float("inf") if is_table and len(run.rows) > 2 else run.size
    return 0


def xlsx(file: IO[bytes], options: ReadOptions, notes: list[str]) -> Draft:
    """Read the first visible sheet that holds a table, or else the one with most numbers."""
    with zipfile.ZipFile(file) as archive:
        options.require(_BYTES_PER_BYTE * sum(member.file_size for member in archive.infolist()))
    book = openpyxl.load_workbook(file, read_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if options.sheet is not None and options.sheet not in sheets:
        raise ValueError(f"there is no sheet {options.sheet!r}, only {listing(list(sheets))}")
    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    best: tuple[float, str, list[Row]] = (-1, "", [])
    for name in visible if options.sheet is None else [options.sheet]:
        rows, unsaved = _rows(file, sheets[name], options)
        if unsaved:
            notes.append(
                f"warning: formulas in the sheet {name!r} have no stored value, so are empty: "
                f"{listing(unsaved)}. Open the file in a spreadsheet program, and save it"
            )
        best = max(best, (_merit(rows), name, rows), key=lambda entry: entry[0])
        if best[0] == float("inf"):
            break
    if len(sheets) > 1 and options.sheet is None:
        notes.append(f"read the sheet {best[1]!r}, of {listing(list(sheets))} (see --sheet)")
    return cells.interpret(Body(best[2], options, None, notes).finish(), options, ".", notes)
