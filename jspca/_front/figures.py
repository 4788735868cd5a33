"""The studies' figures."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jspca import theory
from jspca._front import plots
from jspca._front.plots import BLUE, GREY, RED
from jspca._simulation.studies.study import Options

Figures = dict[str, Figure]

_COVARIANCES = {"spiked": r"diag$(\theta^2, 1, 1)$", "graded": r"diag$(\theta^2, \theta, 1)$"}


def _panels(rows: int, columns: int, title: str, height: float = 2.5) -> tuple[Figure, Any]:
    figure = Figure((max(3.1 * columns + 0.6, 7), height * rows + 1.1), layout="constrained")
    axes = figure.subplots(rows, columns, sharex=True, sharey="row", squeeze=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92", linewidth=0.6)
        ax.set_axisbelow(True)
    figure.suptitle(title)
    return figure, axes


def _legend(figure: Figure, columns: int = 6) -> None:
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
    )


def _by_size(table: pd.DataFrame, along: str) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """Yield each sample size's curve and style, darker for larger n."""
    groups = table.sort_values(along).groupby("n")
    colours = colormaps["viridis"](np.linspace(0.85, 0.05, len(groups)))
    for (n, curve), colour in zip(groups, colours, strict=True):
        yield curve, {"color": colour, "label": f"n = {n}", "marker": ".", "markersize": 3}


def _band(ax: Axes, x: Any, middle: Any, low: Any, high: Any, style: dict[str, Any]) -> None:
    ax.plot(x, middle, linewidth=1.3, **style)
    ax.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0)


def contours(samples: list[tuple[np.ndarray, np.ndarray]]) -> Figures:
    """Draw Figure 1 from each panel's sample and minimiser."""
    figure = Figure((4.4 * len(samples), 4.5), layout="constrained")
    for ax, (x, v) in zip(figure.subplots(1, len(samples), squeeze=False)[0], samples, strict=True):
        n, p = x.shape
        plots.contours(x, ax, v=v, extent=1.6)
        ax.set_title(f"p = {p}, n = {n}: λ = √3, threshold {theory.threshold(p):.3f}")
    return {"contours": figure}


def _threshold(summary: pd.DataFrame, options: Options) -> Figures:
    figures, limit = {}, theory.threshold(3)
    measures = {"mean_abs_v1": "mean $|v_1|$", "mean_tail_norm": r"mean $\sqrt{v_2^2 + v_3^2}$"}
    for covariance, table in summary.groupby("covariance", sort=False):
        title = f"Covariance {_COVARIANCES[covariance]}; bands are ±2 Monte-Carlo errors"
        figure, axes = _panels(2, table["margins"].nunique(), title)
        for column, (margins, part) in zip(
            axes.T, table.groupby("margins", sort=False), strict=True
        ):
            for ax, (name, label) in zip(column, measures.items(), strict=True):
                for curve, style in _by_size(part, "theta"):
                    mean, error = curve[name], 2 * curve[f"{name}_se"]
                    _band(ax, curve["theta"], mean, mean - error, mean + error, style)
                ax.axvline(limit, color=GREY, linewidth=1, label=f"θ = {limit:.3f}")
                ax.set(xlabel="θ", ylabel=label)
                ax.label_outer()
            column[0].set_title(f"{margins} margins")
            if part["psi"].notna().any():
                low, high = part["theta"].min(), part["theta"].max()
                thetas = np.clip(limit + (high - limit) * np.linspace(0, 1, 16) ** 2, low, high)
                thetas = np.append(low, thetas)
                psi = theory.population(thetas, 3).psi
                column[0].plot(thetas, psi, "--", color=RED, linewidth=1.3, label="exact ψ")
        _legend(figure)
        figures[f"threshold-{covariance}"] = figure
    return figures


def _second_component(summary: pd.DataFrame, options: Options) -> Figures:
    measures = {"abs_w2": "$|w_2|$", "other_norm": r"$\sqrt{w_1^2 + w_3^2}$"}
    title = f"Second component w, covariance {_COVARIANCES['graded']}: medians and quartiles"
    figure, axes = _panels(2, summary["margins"].nunique(), title)
    for column, (margins, part) in zip(axes.T, summary.groupby("margins", sort=False), strict=True):
        for ax, (name, label) in zip(column, measures.items(), strict=True):
            for curve, style in _by_size(part, "theta"):
                middle, low, high = (curve[f"{level}_{name}"] for level in ("median", "q25", "q75"))
                _band(ax, curve["theta"], middle, low, high, style)
            ax.set(xlabel="θ", ylabel=label)
            ax.label_outer()
        column[0].set_title(f"{margins} margins")
    _legend(figure)
    return {"second-component": figure}


def _lambda_label(options: Options) -> str:
    return "λ (first variance)" if options.lambda_as == "variance" else "λ (first s.d.)"


def _efficiency_panel(ax: Axes, table: pd.DataFrame, name: str, options: Options) -> None:
    for method, colour, label in (("spca", BLUE, "this estimator"), ("pca", RED, "PCA")):
        curves = table[table["method"] == method].sort_values("lam").groupby("n")
        for rank, (n, curve) in enumerate(curves):
            strength = 0.3 + 0.7 * (rank + 1) / len(curves)
            style: dict[str, Any] = {
                "color": colour,
                "alpha": strength**2,
                "label": f"{label}, n = {n}",
            }
            ax.plot(curve["lam"], curve[name], marker=".", markersize=2.5, linewidth=1.2, **style)
        if np.isfinite(curve["limit"]).any():
            dashes = "--" if method == "spca" else ":"
            ax.plot(curve["lam"], curve["limit"], f"k{dashes}", lw=1, label=f"{label}, exact limit")
    limit = theory.threshold(table["p"].iloc[0]) ** (2 if options.lambda_as == "variance" else 1)
    if table["lam"].min() <= limit <= table["lam"].max():
        ax.axvline(limit, color=GREY, linewidth=0.8, label="threshold")
    ax.set_yscale("log")


def _efficiency(summary: pd.DataFrame, options: Options) -> Figures:
    figures = {}
    for stem, name, title in (
        ("efficiency", "ascov_norm", "Spectral norm of the covariance of √n × direction"),
        ("efficiency-tail", "tail_variance", "Mean variance of √n × a tail coordinate"),
    ):
        sizes, degrees = sorted(set(summary["p"])), sorted(set(summary["df"]))
        figure, axes = _panels(len(sizes), len(degrees), f"{title} (lower is better)", 1.9)
        for (p, df), table in summary.groupby(["p", "df"]):
            ax = axes[sizes.index(p), degrees.index(df)]
            _efficiency_panel(ax, table, name, options)
            ax.set(xlabel=_lambda_label(options), ylabel=f"p = {p}")
            ax.label_outer()
            axes[0, degrees.index(df)].set_title(f"ν = {df:g}" if df < np.inf else "normal")
        _legend(figure, 3)
        figures[stem] = figure
    return figures


def _sensitivity(summary: pd.DataFrame, options: Options) -> Figures:
    panels = summary.groupby(["p", "df"])
    figure, axes = _panels(2, len(panels), "Algorithm 1 from 26 starts: do the directions agree?")
    for column, ((p, df), table) in zip(axes.T, panels, strict=True):
        for curve, style in _by_size(table, "lam"):
            measures = {"1 − mean": 1 - curve["mean_abs_inner"], "SD of": curve["sd_abs_inner"]}
            for ax, (label, values) in zip(column, measures.items(), strict=True):
                ax.semilogy(curve["lam"], np.maximum(values, 1e-16), **style | {"markersize": 7})
                ax.set(xlabel=_lambda_label(options), ylabel=f"{label} |inner product|")
                ax.label_outer()
        column[0].set_title(f"p = {p}, ν = {df:g}")
    _legend(figure)
    return {"sensitivity": figure}


FROM_SUMMARY: dict[str, Callable[[pd.DataFrame, Options], Figures]] = {
    "threshold": _threshold,
    "second-component": _second_component,
    "efficiency": _efficiency,
    "sensitivity": _sensitivity,
}
