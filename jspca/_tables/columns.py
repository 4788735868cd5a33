"""Choose a table's variables, and account for every other column and row."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jspca._arrays.matrices.array_source import Selection
from jspca._arrays.matrices.blocks import block_rows, fill_blocks
from jspca._tables import numbers
from jspca._tables.layout import Sheet
from jspca._tables.table import ReadOptions, Table, at, listing

_ROW_NAMES = re.compile(r"|Unnamed: 0(\.\d+)?|\.\.\.1|row\.?names|__index_level_0__").fullmatch
_COUNTER_NAMES = ("X", "index", "V1")


def _unique(names: Sequence[str], notes: list[str]) -> list[str]:
    """Clean names of control characters, and make them distinct."""
    cleaned: dict[str, None] = {}
    for position, name in enumerate(names):
        name = " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f\ufeff\u200b]", " ", name).split())
        name = unicodedata.normalize("NFC", name) or f"V{position + 1}"
        while name in cleaned:
            notes.append(f"a second column named {name!r} is called '{name}.{position + 1}'")
            name = f"{name}.{position + 1}"
        cleaned[name] = None
    return list(cleaned)


def _resolve(wanted: Sequence[str], names: list[str]) -> list[str]:
    """Look up columns by name, by position from 1, or by a range of positions."""
    found = []
    for item in (part for w in wanted for part in ([w] if w in names else w.split(","))):
        item = unicodedata.normalize("NFC", item.strip())
        span = re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", item)
        if item in names:
            found.append(item)
        elif span and 1 <= int(span[1]) <= int(span[2] or span[1]) <= len(names):
            found += names[int(span[1]) - 1 : int(span[2] or span[1])]
        else:
            raise ValueError(f"there is no column {item!r}; the columns are {listing(names, 30)}")
    return list(dict.fromkeys(found))


def _counts_rows(column: pd.Series) -> bool:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    return len(values) >= 5 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _choose(
    column: Callable[[str], pd.Series],
    kinds: dict[str, str],
    options: ReadOptions,
    notes: list[str],
) -> list[str]:
    """Pick the variables. `kinds` says why a column is not one, and is empty for numbers."""
    names = list(kinds)
    excluded = _resolve(options.exclude, names)
    chosen = _resolve(options.columns, names) or [name for name in names if not kinds[name]]
    chosen = [name for name in chosen if name not in excluded]
    if not options.columns:
        for kind in dict.fromkeys(filter(None, kinds.values())):
            aside = [repr(name) for name in names if kinds[name] == kind and name not in excluded]
            notes += [f"set aside as {kind}: {listing(aside, 100)}"] * bool(aside)
        for name in chosen:
            if name.lower() in ("id", "date") or (name == chosen[0] and _counts_rows(column(name))):
                notes.append(f"column {name!r} is fitted; if it is only a label, use --exclude")
    if not chosen:
        raise ValueError("no numeric column is left to fit")
    return chosen


def _complete_rows(
    values: Selection,
    names: list[str],
    file_rows: np.ndarray,
    options: ReadOptions,
    notes: list[str],
) -> np.ndarray:
    """Refuse infinite values, and refuse or report missing ones. Mark the rows that have none."""
    n, p = values.shape
    if n == 0:
        raise ValueError("the table has no rows")

    def rows_with(test: Callable[[np.ndarray], np.ndarray], among: np.ndarray | None) -> np.ndarray:
        marks = np.zeros(n, bool)
        return fill_blocks(marks, lambda b: test(values.read(b)).any(axis=1), block_rows(p), among)

    def place(row: int, test: Callable[[np.ndarray], np.ndarray]) -> str:
        return at(file_rows[row], names[np.argmax(test(values.read(slice(row, row + 1))))])

    incomplete = rows_with(lambda block: ~np.isfinite(block), None)
    for row in np.flatnonzero(rows_with(np.isinf, np.flatnonzero(incomplete)))[:1]:
        raise ValueError(f"{place(row, np.isinf)} is infinite")
    if incomplete.any():
        where = place(int(np.argmax(incomplete)), np.isnan)
        if not options.drop_incomplete:
            raise ValueError(
                f"{where} has a missing value; --drop-incomplete leaves out such rows "
                f"({incomplete.sum()} of {n})"
            )
        if incomplete.all():
            raise ValueError(f"every row has a missing value, starting with {where}")
        rows = listing(file_rows[incomplete].tolist())
        notes.append(f"dropped {incomplete.sum()} of {n} rows as incomplete: rows {rows}")
    return ~incomplete


def _finish(
    values: pd.DataFrame, frame: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> Table:
    """Make a table of some of a frame's columns, and set the others aside."""
    array, names = values.to_numpy(float), list(values.columns)
    complete = _complete_rows(Selection(array), names, values.index.to_numpy(), options, notes)
    labels, array = frame.drop(columns=names), array if complete.all() else array[complete]
    return Table(Selection(array), names, labels.take, notes, np.flatnonzero(complete) + 1)


def _first_is_row_names(frame: pd.DataFrame, name: str, has_header: bool) -> bool:
    counter = name in _COUNTER_NAMES[: 2 if has_header else 3] and _counts_rows(frame.iloc[:, 0])
    return frame.shape[1] > 1 and (bool(_ROW_NAMES(name)) or counter)


def from_sheet(
    sheet: Sheet, options: ReadOptions, usual_mark: str | None, notes: list[str]
) -> Table:
    """Interpret text cells."""
    used = [
        j
        for j, name in enumerate(sheet.names)
        if sheet.cells[j].any() or (name and sheet.has_header)
    ]
    frame, given = sheet.cells[used], [sheet.names[j] for j in used]
    row_names = _first_is_row_names(frame, given[0], sheet.has_header)
    frame.columns = _unique([given[0] or "row names" if row_names else given[0], *given[1:]], notes)

    cells = numbers.tidy(pd.Series(frame.to_numpy().ravel(), dtype="string[pyarrow]"))

    def mask(marked: pd.Series) -> pd.DataFrame:
        return pd.DataFrame(marked.to_numpy(bool).reshape(frame.shape), frame.index, frame.columns)

    numeric = mask(cells.str.fullmatch(numbers.ANY_NUMBER))
    missing = mask(cells.str.lower().isin(numbers.MISSING))
    counts, words = numeric.sum(), (~numeric & ~missing).sum()
    reasons = np.select([counts + words == 0, counts < words], ["empty", "text"], "")
    kinds = dict(zip(frame.columns, map(str, reasons), strict=True))
    for position, name in enumerate(given):
        if (row_names and position == 0) or (name and _ROW_NAMES(name)):
            kinds[frame.columns[position]] = "row names"
    chosen = _choose(frame.__getitem__, kinds, options, notes)

    for row, column in np.argwhere((~numeric & ~missing)[chosen].to_numpy())[:1]:
        place = frame.index[row], chosen[column]
        hint = f"mend it, or use --skip-rows {place[0]} or --exclude"
        if row == 0 and not sheet.has_header:
            hint = "if this row names the columns, use --header"
        elif row == 0 and not numeric.iloc[0].any():
            hint = "if the header has two rows, leave one out with --skip-rows"
        raise ValueError(f"{at(*place)} holds {frame.loc[place]!r}, not a finite number; {hint}")
    wanted = numeric.to_numpy() & frame.columns.isin(chosen)
    cells.index = pd.MultiIndex.from_product([frame.index, frame.columns])
    array = np.full(frame.shape, np.nan)
    array[wanted] = numbers.parse(cells[wanted.ravel()], options.decimal, usual_mark)
    return _finish(pd.DataFrame(array, frame.index, frame.columns)[chosen], frame, options, notes)


def from_frame(frame: pd.DataFrame, options: ReadOptions, notes: list[str]) -> Table:
    """Interpret columns that carry their own types."""
    given = [str(name) for name in frame.columns]
    frame = frame.set_axis(_unique(given, notes), axis=1).set_axis(range(1, len(frame) + 1))
    frame = frame.drop(index=list(options.skip_rows), errors="ignore")
    kinds = {}
    for original, (name, column) in zip(given, frame.items(), strict=True):
        kind = pd.api.types.infer_dtype(column)
        if kind == "complex":
            raise ValueError(f"column {name!r} holds complex values; only real data can be fitted")
        real = kind in ("floating", "integer", "mixed-integer-float", "decimal")
        kinds[name] = "row names" if _ROW_NAMES(original) else "" if real else "text"
        kinds[name] = "empty" if len(column) and column.isna().all() else kinds[name]
    chosen = _choose(frame.__getitem__, kinds, options, notes)
    for name in chosen:
        if kinds[name] == "text":
            raise ValueError(f"column {name!r} is stored as {frame[name].dtype}, not as numbers")
    return _finish(frame[chosen].astype(float), frame, options, notes)


def from_array(array: np.ndarray, options: ReadOptions, notes: list[str]) -> Table:
    """Interpret a real (n, p) array, which may be a memory map, with no copy of it."""
    (n, p), skipped = array.shape, [row - 1 for row in options.skip_rows if row <= len(array)]
    rows, positions = np.delete(np.arange(n), skipped), {f"V{j + 1}": j for j in range(p)}

    def column(name: str, among: Any = slice(None)) -> pd.Series:
        return pd.Series(array[rows[among], positions[name]].astype(array.dtype.newbyteorder("=")))

    kinds = dict.fromkeys(positions, "")
    for j in np.flatnonzero(np.isnan(array[rows[:1]]).any(axis=0)):
        kinds[f"V{j + 1}"] = "empty" if column(f"V{j + 1}").isna().all() else ""
    names = _choose(column, kinds, options, notes)
    chosen = None if names == list(positions) else np.array([positions[name] for name in names])
    values = Selection(array, rows if skipped else None, chosen)
    kept = np.flatnonzero(_complete_rows(values, names, rows + 1, options, notes))
    aside = sorted(set(positions) - set(names), key=positions.__getitem__)

    def labels(among: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({name: column(name, among) for name in aside}, range(len(among)))

    return Table(
        values if len(kept) == len(rows) else values.take(kept), names, labels, notes, kept + 1
    )
