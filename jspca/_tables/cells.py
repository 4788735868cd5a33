"""Turn a sheet's text cells into numbers, and name the first that cannot be one."""

import contextlib
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from jspca._arrays.matrices.selection import Selection
from jspca._tables import numbers
from jspca._tables.body import Sheet
from jspca._tables.columns import ROW_NAMES, Draft, choose, counts_rows, unique
from jspca._tables.table import ReadOptions, at, quoted

_COUNTER_NAMES = ("X", "index", "V1")


class _Sorted(NamedTuple):
    """A sheet's columns, and its texts by kind."""

    positions: dict[str, int]  # of the columns that exist
    chosen: list[str]
    texts: pd.Series
    numeric: np.ndarray  # marks the chosen columns' texts that are numbers
    wrong: np.ndarray  # and those that are words


def _sort(
    sheet: Sheet, options: ReadOptions, notes: list[str], nominal: Collection[str]
) -> _Sorted:
    width, texts = len(sheet.names), numbers.tidy(sheet.texts)
    column = sheet.places % width

    def count(marks: np.ndarray) -> np.ndarray:
        return np.bincount(column[marks], minlength=width)

    numeric = texts.str.fullmatch(numbers.ANY_NUMBER).to_numpy(bool)
    other = ~numeric & ~texts.str.lower().isin(numbers.MISSING).to_numpy(bool)
    word = other & ~texts.str.fullmatch(numbers.GAP).to_numpy(bool)
    counts, others = count(numeric) + sheet.counts, count(other)
    reasons = np.select(
        [counts + others == 0, counts >= others, 2 * count(word) < others],
        ["empty", "", "mostly missing"],
        "text",
    )
    filled = counts + count((texts != "").to_numpy(bool)) > 0
    used = [j for j, name in enumerate(sheet.names) if filled[j] or (name and sheet.has_header)]
    if not used:
        raise ValueError("the table has no rows")
    given = [sheet.names[j] for j in used]

    def first_counts_rows() -> bool:
        values, own = sheet.values[:, used[0]].copy(), numeric & (column == used[0])
        parsed = pd.to_numeric(texts[own].astype(object), errors="coerce")
        values[sheet.places[own] // width] = parsed
        return counts_rows(values)

    counter = given[0] in _COUNTER_NAMES[: 2 if sheet.has_header else 3] and first_counts_rows()
    row_names = len(used) > 1 and (counter or bool(ROW_NAMES(given[0])))
    names = unique([given[0] or "row names" if row_names else given[0], *given[1:]], notes)
    kinds = {name: str(reasons[j]) for name, j in zip(names, used, strict=True)}
    for position, (name, original) in enumerate(zip(names, given, strict=True)):
        if (row_names and position == 0) or (original and ROW_NAMES(original)):
            kinds[name] = "row names"
        elif original in nominal:
            kinds[name] = "categories"
    positions, chosen = dict(zip(names, used, strict=True)), choose(kinds, options, notes)
    wanted = np.isin(column, [positions[name] for name in chosen])
    return _Sorted(positions, chosen, texts, numeric & wanted, word & wanted)


def _shower(sheet: Sheet, found: _Sorted, among: np.ndarray) -> Callable[[pd.Series], str]:
    """Return a function that describes the earliest of some texts, marked among others."""

    def show(marked: pd.Series) -> str:
        indices = np.flatnonzero(among)[np.asarray(marked, bool)]
        first = indices[np.argmin(sheet.places[indices])]
        row, j = divmod(sheet.places[first], len(sheet.names))
        name = next(name for name, position in found.positions.items() if position == j)
        return f"{at(sheet.rows[row], name)} holds {quoted(sheet.texts.iloc[first])}"

    return show


def survey(
    head: Sheet, options: ReadOptions, usual_mark: str | None, nominal: Collection[str]
) -> tuple[set[int], str | None]:
    """Return the columns that a table's first rows make variables, and their decimal mark."""
    with contextlib.suppress(ValueError):  # later rows may settle what these cannot
        found = _sort(head, options, [], nominal)
        show = _shower(head, found, found.numeric)
        mark = options.decimal or numbers.decimal_mark(found.texts[found.numeric], usual_mark, show)
        return {found.positions[name] for name in found.chosen}, mark
    return set(), None


def _refuse_word(sheet: Sheet, found: _Sorted) -> None:
    width, place = len(sheet.names), sheet.places[found.wrong].min()
    position, row = place // width, sheet.rows[place // width]
    cell = sheet.texts.iloc[int(np.argmax(sheet.places == place))]
    hint = f"mend it, or use --skip-rows {row} or --exclude, or --missing {quoted(cell)} for a gap"
    if position == 0 and not sheet.has_header:
        hint = f"if this row names the columns, use --header, and otherwise --skip-rows {row}"
    elif position and not found.numeric[sheet.places // width == position].any():
        hint = (
            f"mend it, or use --skip-rows {row}. If the table ends above it, use --skip-rows "
            f"{row}-, and if it starts there, --skip-rows 1-{row - 1}"
        )
    shown = _shower(sheet, found, found.wrong)(pd.Series(True, range(found.wrong.sum())))
    raise ValueError(f"{shown}, not a finite number; {hint}")


def interpret(
    sheet: Sheet,
    options: ReadOptions,
    usual_mark: str | None,
    notes: list[str],
    nominal: Collection[str] = (),
) -> Draft:
    """Choose the variables and convert them. `nominal` names columns of coded categories."""
    found, values = _sort(sheet, options, notes, nominal), sheet.values
    if found.wrong.any():
        _refuse_word(sheet, found)
    cells, show = found.texts[found.numeric], _shower(sheet, found, found.numeric)
    mark = options.decimal or numbers.decimal_mark(cells, usual_mark, show) or "."
    values.ravel()[sheet.places[found.numeric]] = numbers.parse(cells, mark, show)

    fitted = set(found.chosen)
    aside = {name: j for name, j in found.positions.items() if name not in fitted}
    held = values[:, list(aside.values())]
    rows, columns = np.divmod(sheet.places, values.shape[1])
    among = np.isin(columns, list(aside.values()))
    texts, rows, columns = sheet.texts[among], rows[among], columns[among]

    index = np.full(held.shape, -1)  # of each cell's text
    index[rows, np.searchsorted(list(aside.values()), columns)] = np.arange(len(texts))

    def labels(wanted: np.ndarray) -> pd.DataFrame:
        own, parsed = index[wanted], held[wanted]
        table, known = np.full(own.shape, "", object), ~np.isnan(parsed)
        table[known] = [repr(value).removesuffix(".0") for value in parsed[known].tolist()]
        table[own >= 0] = texts.iloc[own[own >= 0]].to_numpy(object)
        return pd.DataFrame(table, columns=list(aside), dtype=object)

    chosen = [found.positions[name] for name in found.chosen]
    array = values if chosen == list(range(values.shape[1])) else values.take(chosen, axis=1)
    return Draft(Selection(array), found.chosen, sheet.rows, labels)
