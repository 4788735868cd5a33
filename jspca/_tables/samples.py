"""From a file's numeric columns to the samples: transposing, and missing values."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jspca._arrays.matrices.blocks import block_rows, fill_blocks
from jspca._arrays.matrices.selection import Selection
from jspca._tables import suspects
from jspca._tables.columns import Draft, choose, items, unique
from jspca._tables.numbers import is_missing, is_number, roughly
from jspca._tables.table import ReadOptions, Table, at, listing, quoted

Place = Callable[[int, int], str]  # names the file's cell for a sample and a variable


def _as_it_is(draft: Draft) -> tuple[Draft, Place]:
    return draft, lambda i, j: at(draft.rows[i], draft.names[j])


def _names_the_rows(name: str, values: np.ndarray) -> bool:
    """Say whether a first column holds IDs, or is the only one in order, as wavelengths are."""
    with np.errstate(all="ignore"):
        steps = np.diff(values, axis=0)
        ordered = np.abs(np.sign(steps).sum(axis=0)) == len(steps)
        alone = len(values) > 4 and ordered[0] and ordered.mean() <= 0.5
        return bool(alone) or (name != "V1" and suspects.is_label(name, values[:, 0]))


def _can_name(cells: pd.Series) -> bool:
    """Tell names from an empty column, and from a sample that the user has set aside."""
    values = cells.map(roughly)
    ordered = values.is_monotonic_increasing or values.is_monotonic_decreasing
    are_ids = cells.is_unique and (ordered or cells.str.isdigit().all())
    return are_ids or not all(is_number(cell) or is_missing(cell) for cell in cells)


def _transposed(draft: Draft, options: ReadOptions, notes: list[str]) -> tuple[Draft, Place]:
    """Make each numeric column a sample. The first other column names the variables."""
    options.require(24 * np.prod(draft.values.shape, dtype=float))
    values, samples = draft.values.read(), draft.names
    labels = draft.labels(np.arange(len(draft.rows)))
    known = [*samples, *labels.columns]
    labels = labels.astype(str)
    labels = labels[[name for name in labels if _can_name(labels[name])]]
    is_sample = len(samples) < 3 or samples[0] in items(options.columns, known)
    if not labels.shape[1] and not is_sample and _names_the_rows(samples[0], values):
        labels = pd.DataFrame({samples[0]: [f"{value:.15g}" for value in values[:, 0]]})
        values, samples = values[:, 1:], samples[1:]
    given = [""] * len(values)
    if labels.shape[1]:
        given, name = labels.iloc[:, 0].tolist(), quoted(labels.columns[0])
        notes.append(f"the column {name} names the variables; --columns can choose the samples")
    names = unique(given, notes)
    wanted, excluded = (
        [item for item in items(flag, [*known, *names]) if item not in known]
        for flag in (options.columns, options.exclude)
    )
    rest = dataclasses.replace(options, columns=wanted, exclude=excluded, transpose=False)
    kinds = np.where(np.isnan(values).all(axis=1), "empty", "").tolist()
    chosen = choose(dict(zip(names, kinds, strict=True)), rest, notes)
    rows = pd.Index(names).get_indexer(chosen)
    widest = np.result_type(*draft.values.stored_types)
    turned = Selection(np.ascontiguousarray(values[rows].T), dtypes=[widest])
    named = pd.DataFrame({"sample": samples})
    flipped = Draft(turned, chosen, np.array(samples, object), named.take)
    return flipped, lambda i, j: at(draft.rows[rows[j]], samples[i])


def _complete(
    draft: Draft, place: Place, codes: np.ndarray, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    """Refuse infinite values, and refuse or report missing ones. Mark the samples with none."""
    values, (n, p) = draft.values, draft.values.shape
    unit = "sample" if options.transpose else "row"

    def is_gap(block: np.ndarray) -> np.ndarray:
        return np.isnan(block) | np.isin(block, codes)

    def first(test: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, str]:
        """Mark the samples with such a cell, and name the first one."""

        def in_rows(rows: Any) -> Any:
            found = test(values.read(rows))
            return found.any() and found.any(axis=1)  # the first is far quicker, and usually false

        marks = fill_blocks(np.zeros(n, bool), in_rows, block_rows(p))
        i = int(np.argmax(marks))
        return marks, place(i, int(np.argmax(test(values.read(slice(i, i + 1))))))

    if not len(codes) and not first(lambda block: ~np.isfinite(block))[0].any():
        return np.ones(n, bool)
    infinite, where = first(np.isinf)
    if infinite.any():
        raise ValueError(f"{where} is infinite")
    incomplete, where = first(is_gap)
    if incomplete.all():
        raise ValueError(f"every {unit} has a missing value, starting with {where}; see --exclude")
    if incomplete.any():
        if not options.drop_incomplete:
            raise ValueError(
                f"{where} has a missing value; --drop-incomplete leaves out such {unit}s "
                f"({incomplete.sum()} of {n})"
            )
        dropped = listing(draft.rows[incomplete].tolist())
        notes.append(f"dropped {incomplete.sum()} of {n} {unit}s as incomplete: {unit}s {dropped}")
    return ~incomplete


def finish(draft: Draft, options: ReadOptions, notes: list[str]) -> Table:
    """Return the complete samples, with warnings of what looks wrong in them."""
    if not len(draft.rows):
        raise ValueError("the table has no rows")
    draft, place = _transposed(draft, options, notes) if options.transpose else _as_it_is(draft)
    codes = np.array([roughly(code) for code in options.missing if is_number(code)])
    with np.errstate(over="ignore"):
        codes = np.union1d(codes, codes.astype(np.float32))  # as a binary file may store them
    notes += suspects.warnings_for(draft, codes, bool(options.columns), options.transpose)
    kept, values = np.flatnonzero(_complete(draft, place, codes, options, notes)), draft.values
    if len(kept) < len(draft.rows):
        values = values.take(kept)
    return Table(values, draft.names, draft.labels, notes, kept + 1)
