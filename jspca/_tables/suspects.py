"""Warn of numbers that are probably not measurements: labels, codes for gaps, and rows of codes."""

import re
import shlex

import numpy as np

from jspca._arrays.matrices.blocks import block_rows, slices
from jspca._arrays.threads import sum_over
from jspca._tables.columns import Draft
from jspca._tables.header import is_far, is_scale
from jspca._tables.table import listing, quoted

_LOOKED_AT = 2**20  # cells at the top of a table
_LABEL = re.compile(
    r"(.* )?(?<!of )(id|code|zip|zipcode|fips|serial|date|timestamp)( .*)?"
).fullmatch
_UNIT = re.compile(
    "(subject|patient|participant|respondent|sample|case|record|specimen|station|account|customer"
    "|accession|ref|row)( no| nr| num| number)?|no|nr"
).fullmatch
_CALENDAR = {"year": (1000, 2200), "yr": (1000, 2200), "month": (1, 12), "day": (1, 31)}
_CODE = re.compile(r"-?9+(\.9+)?0*|-([1-9]00+|([1-8])\3\3+|9+[5-8])|-32768|-2147483648").fullmatch


def _are_dates(values: np.ndarray) -> bool:
    """Recognise YYYYMM, YYYYMMDD, and the latter with a time."""
    digits = len(str(int(values.max())))
    if digits not in (6, 8, 10, 12, 14):
        return False
    year, month, day = (values // 10.0 ** (digits - used) for used in (4, 6, 8))
    valid = (year >= 1800) & (year <= 2200) & (month % 100 >= 1) & (month % 100 <= 12)
    return bool((valid & ((digits == 6) | ((day % 100 >= 1) & (day % 100 <= 31)))).all())


def is_label(name: str, values: np.ndarray, dwarfs: bool = False) -> bool:
    """Say whether a column holds dates or IDs. `dwarfs` marks a first column far above the rest."""
    words = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)).lower()
    values = values[np.isfinite(values)]
    if words in ("id", "date") or not len(values):
        return bool(len(values))
    whole, steps = bool((values % 1 == 0).all()), np.diff(values)
    low, high = _CALENDAR.get(words, (np.inf, 0))
    if low <= values.min() <= values.max() <= high and (whole or low == 1000):
        return True
    if not whole or values.min() < 0 or len(values) < 5 or not steps.any():
        return whole and bool(_LABEL(words))
    distinct = len(np.unique(values)) >= 0.9 * len(values)
    counting = (steps == steps[0]).all() and (abs(steps[0]) == 1 or values.min() >= 1e5)
    same_length = np.ptp(np.floor(np.log10(values + 0.5))) == 0 and values.min() >= 1e5
    unnamed = words in ("", "v", "x")
    return bool(
        _LABEL(words)
        or (_UNIT(words) and (distinct or (steps >= 0).all()) and (words != "no" or counting))
        or counting
        or _are_dates(values)
        or (dwarfs and distinct and np.median(values) >= 1e4 and (unnamed or same_length))
    )


def _labels(names: list[str], top: np.ndarray) -> list[str]:
    sizes = np.sort(np.abs(top), axis=0)[len(top) // 2]
    dwarfs = len(names) > 1 and bool(sizes[0] > 100 * np.fmax.reduce(sizes[1:]))
    # Most columns can be passed over at a glance.
    stepping = (np.abs(np.diff(top[:5], axis=0)) == 1).all(axis=0)
    likely = stepping | (sizes >= 1e5) | (np.arange(len(names)) < 100)
    candidates = np.flatnonzero(likely)
    found = [names[j] for j in candidates if is_label(names[j], top[:, j], dwarfs and j == 0)]
    flags = " ".join(f"--exclude {shlex.quote(name)}" for name in found[:12])
    return [
        f"{listing(list(map(quoted, found)))} may hold dates or IDs, and would then distort the "
        f"fit; leave such a column out with {flags}"
    ] * bool(found)


def _gap_codes(draft: Draft, known: np.ndarray) -> list[str]:
    """Look for a round or all-nines value that repeats far beyond a column's others."""
    values, (n, p) = draft.values, draft.values.shape

    def extremes(rows: slice) -> list[np.ndarray]:
        block = values.read(rows)
        block = np.where(np.isin(block, known), np.nan, block) if len(known) else block
        block = np.ascontiguousarray(block.T) if p < 100 else block.T  # long rows reduce faster
        return [np.fmin.reduce(block, axis=1), np.fmax.reduce(block, axis=1)]

    found = np.array(sum_over(lambda rows: [extremes(rows)], slices(n, max(block_rows(p), 64))))
    low, high = np.fmin.reduce(found[:, 0]), np.fmax.reduce(found[:, 1])
    warnings = []
    for code in np.unique([low, high]):
        text = f"{code:.7g}" if abs(code) > 1e15 or code % 1 else f"{code:.0f}"
        if not (_CODE(text) or 1e20 <= abs(code) < np.inf):
            continue
        names, count = [], 0
        for j in np.flatnonzero((low == code) | (high == code))[:200]:
            column = values.read(columns=slice(j, j + 1)).ravel()
            ordinary = np.isfinite(column) & (column != code) & ~np.isin(column, known)
            others = np.sort(column[ordinary])
            if len(others) > 2 and others[0] < others[-1]:
                quartiles = others[[len(others) // 4, 3 * len(others) // 4]]
                spread = max(np.ptp(quartiles), np.ptp(others) / 4)
                if np.abs(others[[0, -1]] - code).min() > (2 if abs(code) > 9 else 3) * spread:
                    names.append(quoted(draft.names[j]))
                    count += int((column == code).sum())
        if count > 1:
            flag = f"--missing={code}" if "e" in text else f"--missing {text}"
            warnings.append(
                f"{text} occurs {count} times in {listing(names)}, far from the other values; "
                f"if it marks a gap, use {flag} --drop-incomplete"
            )
    return warnings


def _code_rows(draft: Draft, top: np.ndarray) -> list[str]:
    """Look for one or two first rows that describe the columns, as "Transform:,5,2,6" does."""
    if len(top) < 6:
        return []
    rest, rows, shown = top[2:200], [], []
    labels = draft.labels(np.arange(len(rest) + 2))
    texts = [str(label) for label in labels.iloc[:, 0]] if labels.shape[1] else [""] * 3
    digits = [bool(re.search(r"\d", text)) for text in texts]
    fractional = np.mean(rest % 1 > 0) > 0.5
    for k, row in enumerate(top[:2]):
        odd_label, far = all(digits[2:]) and not digits[k], is_far(row, rest)
        clues = odd_label + far + (fractional and len(set(row)) > 1 and len(row) > 2)
        titled = texts[k].endswith(":") and not texts[2].endswith(":")
        if titled or ((row % 1 == 0).all() and clues > 1) or is_scale(row, rest):
            rows.append(int(draft.rows[k]))
            shown.append(f"row {rows[-1]}" + f" ({quoted(texts[k])})" * bool(texts[k]))
    return [
        f"{' and '.join(shown)} may hold codes and not a sample; if so, use "
        f"--skip-rows {','.join(map(str, rows))}"
    ] * bool(rows)


def warnings_for(draft: Draft, known: np.ndarray, chosen: bool, transposed: bool) -> list[str]:
    """Return the warnings. `known` holds the user's codes, and `chosen` says they named columns."""
    top = draft.values.read(slice(min(max(_LOOKED_AT // len(draft.names), 8), 5000)))
    with np.errstate(all="ignore"):
        top = np.where(np.isin(top, known), np.nan, top)
        found = [] if chosen or transposed else _labels(draft.names, top)
        found += _gap_codes(draft, known) + ([] if transposed else _code_rows(draft, top))
    return [f"warning: {message}" for message in found]
