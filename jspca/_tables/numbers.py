"""Tell numbers from words, and settle which mark is the decimal one."""

import re

import numpy as np
import pandas as pd

from jspca._tables.table import at

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", ".", "-", "?"})


def _pattern(mark: str) -> str:
    """Match a number with this decimal mark, and with or without grouped thousands."""
    groups = "[ '" + ("," if mark == "." else ".") + "]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{groups}[0-9]{{3}})+)"
    return rf"[+-]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"


ANY_NUMBER = f"{_pattern('.')}|{_pattern(',')}"
_IS_NUMBER = re.compile(ANY_NUMBER).fullmatch
_LOOKALIKES = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
_INVISIBLE = "\ufeff\u200b"


def tidy(cells: pd.Series) -> pd.Series:
    """Replace typographic minus signs, spaces and apostrophes."""
    for odd, plain in {**_LOOKALIKES, **dict.fromkeys(_INVISIBLE, "")}.items():
        cells = cells.str.replace(odd, plain, regex=False)
    return cells.str.strip()


def is_number(cell: str) -> bool:
    """Say whether text is a number under either decimal mark."""
    return bool(_IS_NUMBER(cell.translate(str.maketrans(_LOOKALIKES)).strip()))


def _first(cells: pd.Series, marked: pd.Series) -> str:
    position = int(np.argmax(marked))
    return f"{at(*cells.index[position])} holds {cells.iloc[position]!r}"


def _decimal_mark(cells: pd.Series, dot: pd.Series, comma: pd.Series, usual: str | None) -> str:
    only_dot, only_comma = dot & ~comma, comma & ~dot
    if only_dot.any() and only_comma.any():
        rare, other = (
            (only_dot, "commas") if only_dot.sum() < only_comma.sum() else (only_comma, "points")
        )
        raise ValueError(f"{_first(cells, rare)}, but other numbers have decimal {other}")
    mark = "." if only_dot.any() else "," if only_comma.any() else usual
    # 1,234 could be either. Trust the grouping only if some other number clearly has it.
    grouping = {".": "[,]", ",": "[.]", None: "[.,]"}[mark]
    grouped = cells.str.contains(grouping)
    unclear = grouped & dot & comma
    if unclear.any() and not (grouped & ~unclear).any():
        raise ValueError(
            f"{_first(cells, unclear)}, which is ambiguous: the mark could start decimals or "
            "group thousands. Say which is the decimal mark with --decimal . or --decimal ,"
        )
    return mark or "."


def parse(cells: pd.Series, decimal: str | None, usual: str | None) -> np.ndarray:
    """Convert cells that are numbers under some mark, indexed by row and column.

    `decimal` is the user's mark. `usual` is assumed if no number reveals one.
    """
    fits = {mark: cells.str.fullmatch(_pattern(mark)) for mark in ".,"}
    mark = decimal or _decimal_mark(cells, fits["."], fits[","], usual)
    if not fits[mark].all():
        raise ValueError(
            f"{_first(cells, ~fits[mark])}, not a number with the decimal mark {mark!r}"
        )
    plain = cells.str.replace(f"[^0-9eE+{mark}-]", "", regex=True).str.replace(",", ".")
    return plain.str.lstrip("+").astype("float64[pyarrow]").to_numpy(float)
