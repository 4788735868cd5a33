"""A table, and the options for reading one."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jspca._arrays.matrices.array_source import Selection
from jspca._arrays.memory import Budget


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The command line's reading options. None means that the file decides."""

    budget: Budget
    columns: Sequence[str] = ()
    exclude: Sequence[str] = ()
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_rows: frozenset[int] = frozenset()
    drop_incomplete: bool = False


@dataclasses.dataclass
class Table:
    """A file's variables, and its set-aside columns."""

    values: Selection
    columns: list[str]
    labels: Callable[[np.ndarray], pd.DataFrame]  # the set-aside cells at some data rows, from 0
    notes: list[str]
    row_numbers: np.ndarray  # among the data rows, counting from 1


def listing(items: Sequence[object], most: int = 12) -> str:
    """Join items for a message, cutting a long list short."""
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def at(row: object, column: object) -> str:
    """Name a cell for a message."""
    return f"row {row}, column {column!r}"
