"""Plots of one fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jspca._arrays.inputs import Input
from jspca._arrays.special import normal_quantile
from jspca._estimator.summary import Summary
from jspca._plots.style import BLUE, GREY, RED, given_or_new

if TYPE_CHECKING:
    from jspca._estimator.spatial_pca import SpatialPCA

_LABELLED_ROWS = 12
_NAMED_VARIABLES = 30


def _scatter(ax: Axes, across: Any, up: Any, flagged: np.ndarray) -> None:
    for chosen, colour, marker, label in (
        (~flagged, BLUE, "o", "regular"),
        (flagged, RED, "^", "outlier"),
    ):
        if chosen.any():
            ax.scatter(
                across[chosen], up[chosen], 16, colour, marker=marker, label=label, alpha=0.8
            )
    ax.legend()


def outlier_map(model: "SpatialPCA", X: Input, ax: Axes | None = None) -> Axes:
    """Plot the orthogonal against the score distance of the rows of X (n, p), with the cut-offs.

    The farthest outliers are labelled by their index. An infinite distance is drawn at the edge.
    """
    cutoffs = model.score_cutoff_, model.orthogonal_cutoff_
    return draw_outlier_map(given_or_new(ax), model.outliers(X), *cutoffs)


def draw_outlier_map(
    ax: Axes, table: pd.DataFrame, score_cutoff: float, orthogonal_cutoff: float
) -> Axes:
    """Draw the map from the rows' distances and flags."""
    within, across = table["score_distance"].to_numpy(), table["orthogonal_distance"].to_numpy()
    edge = 1.2 * np.max(within[np.isfinite(within)], initial=score_cutoff)
    within, flagged = np.minimum(within, edge), table["is_outlier"].to_numpy()
    _scatter(ax, within, across, flagged)
    ax.axvline(score_cutoff, color=GREY, linestyle="--", linewidth=1)
    if np.isfinite(orthogonal_cutoff):
        ax.axhline(orthogonal_cutoff, color=GREY, linestyle="--", linewidth=1)
    spots = np.column_stack([within / edge, across / (across.max() or 1)])
    labelled: list[int] = []
    for row in np.argsort(-np.hypot(*spots.T) * flagged)[: min(flagged.sum(), 100)]:
        crowded = (np.abs(spots[labelled] - spots[row]).max(axis=1) < 0.04).any()
        if not crowded and len(labelled) < _LABELLED_ROWS:
            labelled.append(row)
            ax.annotate(
                str(table.index[row]),
                (within[row], across[row]),
                (4, 2),
                textcoords="offset points",
                fontsize="small",
                parse_math=False,
            )
    ax.set(xlabel="score distance", ylabel="orthogonal distance", title="Outlier map")
    return ax


def scores(model: "SpatialPCA", X: Input, ax: Axes | None = None) -> Axes:
    """Plot the first two scores of the rows of X (n, p), or the only one against the row."""
    flagged = model.outliers(X)["is_outlier"].to_numpy()
    return draw_scores(given_or_new(ax), np.asarray(model.transform(X)), flagged)


def draw_scores(ax: Axes, values: np.ndarray, flagged: np.ndarray) -> Axes:
    """Draw scores (n, k)."""
    if values.shape[1] == 1:
        _scatter(ax, np.arange(1, len(values) + 1), values[:, 0], flagged)
        ax.set(xlabel="row", ylabel="PC1", title="Scores")
    else:
        _scatter(ax, values[:, 0], values[:, 1], flagged)
        ax.set(xlabel="PC1", ylabel="PC2", title="Scores")
    return ax


def loadings(model: "SpatialPCA", ax: Axes | None = None) -> Axes:
    """Plot the first component's loadings, each with its confidence interval."""
    return draw_loadings(given_or_new(ax), model.summary())


def draw_loadings(ax: Axes, summary: Summary) -> Axes:
    """Draw the loadings in a summary."""
    table = summary.loadings
    values, positions = table["PC1"].to_numpy(), np.arange(len(table))
    errors, title = np.zeros(len(table)), "Loadings"
    if "PC1 s.e." in table:
        errors = np.minimum(
            normal_quantile((1 + summary.level) / 2) * table["PC1 s.e."].to_numpy(), 2
        )
        title += f", with {summary.level * 100:g}% intervals"
    if len(table) <= _NAMED_VARIABLES:
        ax.errorbar(positions, values, errors, fmt="o", color=BLUE, capsize=3, markersize=4)
        ax.set_xticks(positions, table.index, rotation=45, ha="right", parse_math=False)
    else:
        ax.plot(positions + 1, values, color=BLUE)
        ax.fill_between(positions + 1, values - errors, values + errors, color=BLUE, alpha=0.25)
        ax.set_xlabel("variable")
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set(ylabel="PC1", title=title)
    return ax
