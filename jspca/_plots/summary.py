"""A plot of a simulation's summary."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jspca._plots.style import BLUE, RED, given_or_new

_COLOURS = (BLUE, RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "black")
_MARKERS, _LINES = "os^Dv<>", ("-", "--", ":", "-.")


def summary(table: pd.DataFrame, x: str, y: str | Sequence[str], ax: Axes | None = None) -> Axes:
    """Plot columns `y` of `jspca.summarise`'s table against an axis, with ±2 Monte-Carlo errors.

    Each column gets a curve for every combination of the other axes that vary. Select rows first
    to show fewer. An axis of text or vectors gets points with error bars.
    """
    names = [y] if isinstance(y, str) else list(y)
    for name in (x, *names, "replicates"):
        if name not in table.columns:
            raise ValueError(f"the summary has no column {name!r}; it has {list(table.columns)}")
    axes = table.columns[: table.columns.get_loc("replicates")]
    # A study's table has estimates there too, and a paired axis varies only with x.
    others: list[str] = []
    for name in axes.drop([x, *names], errors="ignore"):
        if table.duplicated([x, *others]).sum() > table.duplicated([x, *others, name]).sum():
            others.append(name)
    curves = list(table.groupby(others, sort=False, dropna=False)) if others else [((), table)]
    continuous = pd.api.types.is_numeric_dtype(table[x]) and np.isfinite(table[x]).all()
    ax = given_or_new(ax)
    for (k, name), (j, (values, rows)) in itertools.product(enumerate(names), enumerate(curves)):
        colour, dash = (k, j) if len(names) > 1 else (j, j // len(_COLOURS))
        rows = rows.sort_values(x) if continuous else rows
        error = 2 * rows.get(f"{name}_mcse", rows.get(f"{name}_se", 0))
        settings = [f"{axis} = {value}" for axis, value in zip(others, values, strict=True)]
        label = ", ".join([name, *settings] if len(names) > 1 else settings)
        shade, marker = _COLOURS[colour % len(_COLOURS)], _MARKERS[colour % len(_MARKERS)]
        style: dict[str, Any] = {"color": shade, "marker": marker, "markersize": 4, "label": label}
        if continuous:
            ax.plot(rows[x], rows[name], linestyle=_LINES[dash % len(_LINES)], **style)
            low, high = rows[name] - error, rows[name] + error
            ax.fill_between(rows[x], low, high, color=shade, alpha=0.18, linewidth=0)
        else:
            style["markerfacecolor"] = "white" if dash % 2 else shade
            places = [str(value) for value in rows[x]]
            ax.errorbar(places, rows[name], error, linestyle="", capsize=3, **style)
    ax.set(xlabel=x, ylabel=names[0] if len(names) == 1 else "")
    if len(names) * len(curves) > 1:
        ax.legend()
    return ax
