"""The layout that the studies' figures share."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def grid(rows: int, columns: int, title: str, height: float = 2.5) -> tuple[Figure, Any]:
    """Return a figure and its panels."""
    figure = Figure((max(3.1 * columns + 0.6, 7), height * rows + 1.1), layout="constrained")
    axes = figure.subplots(rows, columns, sharex=True, sharey="row", squeeze=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92", linewidth=0.6)
        ax.set_axisbelow(True)
    figure.suptitle(title)
    return figure, axes


def legend(figure: Figure, columns: int = 6) -> None:
    """Put one legend under all the panels."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    place: Any = "outside lower center"
    figure.legend(entries.values(), entries, loc=place, ncols=columns, frameon=False)


def by_size(table: pd.DataFrame, along: str) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """Yield each sample size's curve and style, darker for larger n."""
    groups = table.sort_values(along).groupby("n")
    colours = colormaps["viridis"](np.linspace(0.85, 0.05, len(groups)))
    for (n, curve), colour in zip(groups, colours, strict=True):
        yield curve, {"color": colour, "label": f"n = {n}", "marker": ".", "markersize": 3}


def band(ax: Axes, x: Any, middle: Any, low: Any, high: Any, style: dict[str, Any]) -> None:
    """Draw a curve within a shaded band."""
    ax.plot(x, middle, linewidth=1.3, **style)
    ax.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0)
