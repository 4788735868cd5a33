"""Choose a table's variables, and account for every other column and row."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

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
    frame: pd.DataFrame, kinds: dict[str, str], options: ReadOptions, notes: list[str]
) -> list[str]:
    """Pick the variables. `kinds` says why a column is not one, and is empty for numbers."""
    names = list(frame.columns)
    excluded = _resolve(options.exclude, names)
    chosen = _resolve(options.columns, names) or [name for name in names if not kinds[name]]
    chosen = [name for name in chosen if name not in excluded]
    if not options.columns:
        for kind in dict.fromkeys(filter(None, kinds.values())):
            aside = [repr(name) for name in names if kinds[name] == kind and name not in excluded]
            notes += [f"set aside as {kind}: {listing(aside, 100)}"] * bool(aside)
        for name in chosen:
            if name.lower() in ("id", "date") or (name == chosen[0] and _counts_rows(frame[name])):
                notes.append(f"column {name!r} is fitted; if it is only a label, use --exclude")
    if not chosen:
        raise ValueError("no numeric column is left to fit")
    return chosen


def _finish(
    values: pd.DataFrame, frame: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> Table:
    """Refuse infinite values, and refuse or drop missing ones."""
    array = values.to_numpy(float)
    if len(array) == 0:
        raise ValueError("the table has no rows")
    for row, column in np.argwhere(np.isinf(array))[:1]:
        raise ValueError(f"{at(values.index[row], values.columns[column])} is infinite")
    incomplete = np.isnan(array).any(axis=1)
    if incomplete.any():
        row = int(np.argmax(incomplete))
        where = at(values.index[row], values.columns[np.argmax(np.isnan(array[row]))])
        if not options.drop_incomplete:
            raise ValueError(
                f"{where} has a missing value; --drop-incomplete leaves out such rows "
                f"({incomplete.sum()} of {len(array)})"
            )
        if incomplete.all():
            raise ValueError(f"every row has a missing value, starting with {where}")
        rows = listing(list(values.index[incomplete]))
        notes.append(f"dropped {incomplete.sum()} of {len(array)} rows as incomplete: rows {rows}")
    labels = frame.loc[~incomplete, [name for name in frame.columns if name not in values.columns]]
    return Table(values[~incomplete], labels, notes, np.flatnonzero(~incomplete) + 1)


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
    chosen = _choose(frame, kinds, options, notes)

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
    chosen = _choose(frame, kinds, options, notes)
    for name in chosen:
        if kinds[name] == "text":
            raise ValueError(f"column {name!r} is stored as {frame[name].dtype}, not as numbers")
    return _finish(frame[chosen].astype(float), frame, options, notes)
