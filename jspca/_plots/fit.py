"""Plots of one fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special

from jspca._arrays.inputs import Input, as_data, as_shaped, input_status, require_valid
from jspca._arrays.numerics import norm
from jspca._core.history import History
from jspca._core.solve import solve
from jspca._paper import formulas

if TYPE_CHECKING:
    from jspca._estimator.spatial_pca import SpatialPCA

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREY = "#0072B2", "#D55E00", "0.45"
_LABELLED_ROWS = 12
_NAMED_VARIABLES = 30


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # deferred, since it picks a window system

    return plt.subplots(layout="constrained")[1]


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
    ax, table = _axes(ax), model.outliers(X)
    within, across = table["score_distance"].to_numpy(), table["orthogonal_distance"].to_numpy()
    edge = 1.2 * np.max(within[np.isfinite(within)], initial=model.score_cutoff_)
    within, flagged = np.minimum(within, edge), table["is_outlier"].to_numpy()
    _scatter(ax, within, across, flagged)
    ax.axvline(model.score_cutoff_, color=GREY, linestyle="--", linewidth=1)
    if np.isfinite(model.orthogonal_cutoff_):
        ax.axhline(model.orthogonal_cutoff_, color=GREY, linestyle="--", linewidth=1)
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
    ax, values = _axes(ax), np.asarray(model.transform(X))
    flagged = model.outliers(X)["is_outlier"].to_numpy()
    if values.shape[1] == 1:
        _scatter(ax, np.arange(1, len(values) + 1), values[:, 0], flagged)
        ax.set(xlabel="row", ylabel="PC1", title="Scores")
    else:
        _scatter(ax, values[:, 0], values[:, 1], flagged)
        ax.set(xlabel="PC1", ylabel="PC2", title="Scores")
    return ax


def loadings(model: "SpatialPCA", ax: Axes | None = None) -> Axes:
    """Plot the first component's loadings, each with its confidence interval."""
    ax, table = _axes(ax), model.summary().loadings
    values, positions = table["PC1"].to_numpy(), np.arange(len(table))
    errors, title = np.zeros(len(table)), "Loadings"
    if "PC1 s.e." in table:
        errors = np.minimum(special.ndtri((1 + model.level) / 2) * table["PC1 s.e."].to_numpy(), 2)
        title += f", with {model.level * 100:g}% intervals"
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


@jax.jit
def _surface(plane: jax.Array, x: jax.Array) -> jax.Array:
    def height(point: jax.Array) -> jax.Array:
        return formulas.objective(jax.numpy.zeros_like(x[0]).at[:2].set(point), x, None)

    return jax.lax.map(height, plane)


def contours(
    x: Input, ax: Axes | None = None, *, v: Input | None = None, extent: float | None = None
) -> Axes:
    """Plot the objective of centred x (n, p) over the plane of its first two coordinates.

    The minimisers ±v (p,), fitted unless given, are projected onto the plane and marked.
    `extent` is the plot's half-width.
    """
    with jax.enable_x64(True):
        x = as_data(x).astype(float)
        if x.shape[1] < 2:
            raise ValueError("contours need at least two columns")
        require_valid(x, input_status(None, x))
        best = np.asarray(solve(x).v if v is None else as_shaped(v, "v", x, x.shape[1:]))
        extent = (
            extent
            or max(1.8 * float(np.hypot.reduce(best)), 0.8 * float(np.median(norm(x))))
            or 1.0
        )
        ticks = np.linspace(-extent, extent, 61)
        plane = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
        heights = np.asarray(_surface(plane, x)).reshape(len(ticks), -1)
    ax = _axes(ax)
    # Levels that are evenly spaced in the square root resolve the shallow minima.
    levels = heights.min() + np.ptp(heights) * np.linspace(0, 1, 19) ** 2
    colours = colormaps["Blues_r"](np.linspace(0.25, 1, len(levels)))
    ax.contourf(ticks, ticks, heights, levels, colors=colours)
    lines = ax.contour(ticks, ticks, heights, levels[1:-1], colors="0.25", linewidths=0.4)
    ax.clabel(lines, levels[2:-1:3], fmt="%.2g", fontsize="x-small")
    ax.plot(*np.outer(best[:2], [1, -1]), "X", color=RED, mec="white", ms=10, label="minimiser")
    ax.set(xlabel="$v_1$", ylabel="$v_2$", aspect="equal")
    ax.legend(loc="upper right")
    return ax


def convergence(
    paths: History | Mapping[str, History], ax: Axes | None = None, *, of: str = "residual"
) -> Axes:
    """Plot one `jspca.history`, or several by name, against the step.

    `of` is "residual", or "objective" for its excess over the lowest value reached.
    """
    if of not in ("residual", "objective"):
        raise ValueError(f"of must be 'residual' or 'objective', not {of!r}")
    ax = _axes(ax)
    named = {"": paths} if isinstance(paths, History) else paths
    lowest = min(path.objective.min() for path in named.values())
    for name, path in named.items():
        values = path.residual if of == "residual" else path.objective - lowest
        floor = np.finfo(values.dtype).eps * (1 if of == "residual" else abs(lowest) or 1)
        ax.semilogy(np.maximum(values, floor), marker=".", label=name)
    ax.set(xlabel="step", ylabel="residual δ" if of == "residual" else "f − min f")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if any(named):
        ax.legend()
    return ax
