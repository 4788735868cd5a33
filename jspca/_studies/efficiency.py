"""Figure 4: the direction's variance under multivariate t, against PCA's."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from matplotlib.axes import Axes

from jspca import theory
from jspca._arrays.numerics import dot, epsilon, scramble, weighted_gram
from jspca._plots.style import BLUE, GREY, RED
from jspca._simulation.design import Cell, Results
from jspca._simulation.samplers import elliptical, spike
from jspca._solver.eigenvector import leading_eigenpair
from jspca._studies import panels
from jspca._studies.study import (
    Figures,
    Finished,
    Options,
    Row,
    Study,
    counts,
    mean,
    spiked,
    standard_error,
)


def _sampler(key: Array, n: int, p: int, df: float | None) -> tuple[Array, Array]:
    """Draw Z and its covariance matrix. Every λ rescales both, so PCA never rereads the rows."""
    z = elliptical(key, n, p, df=df)
    return z, weighted_gram(z - z.mean(axis=0), None)


def _statistic(options: Options, sample: tuple[Array, Array], lam: Array) -> dict[str, Array]:
    fit = options.fit(spiked(options, sample, lam))
    sd = spike(options.sd(lam), len(fit.v))
    covariance = sample[1] * jnp.outer(sd, sd)
    covariance = covariance / jnp.trace(covariance)
    pca = leading_eigenpair(
        lambda vector: dot(covariance, vector),
        dot(covariance, scramble(len(sd), sd)),
        jnp.asarray(max(1e-8, 16 * epsilon(sd)), sd.dtype),
        jnp.int32(10_000),
        lambda pair: jnp.array(False),
    )

    def error(direction: Array) -> Array:
        aligned = jnp.where(direction[0] < 0, -direction, direction)
        return aligned.at[0].add(-1).astype(jnp.float32)  # halves the folder, and 7 digits suffice

    return {
        "spca_error": error(fit.direction),
        "spca_converged": fit.converged,
        "pca_error": error(pca.vector),
        "pca_converged": pca.converged,
    }


def _spectral_norm(errors: np.ndarray) -> Row:
    """Return the covariance's largest eigenvalue. To first order it is a mean of squares."""
    if len(errors) < 2 or not np.isfinite(errors).all():
        return {"ascov_norm": np.nan, "ascov_norm_se": np.nan}
    centred = errors - errors.mean(axis=0)
    values, vectors = np.linalg.eigh(centred.T @ centred / (len(errors) - 1))
    error = standard_error((centred @ vectors[:, -1]) ** 2)
    return {"ascov_norm": values[-1], "ascov_norm_se": error}


def _summarise(options: Options, cell: Cell, results: Results) -> list[Row]:
    exact = theory.population(options.sd(cell["lam"]), cell["p"], cell["df"])
    rows = []
    for method, limit in (("spca", exact.direction_variance), ("pca", exact.pca_variance)):
        errors = np.sqrt(cell["n"]) * results[f"{method}_error"].astype(float)
        row = {"method": method} | _spectral_norm(errors)
        row |= mean("tail_variance", (errors[:, 1:] ** 2).mean(axis=1)) | {"limit": limit}
        rows.append(row | counts(results[f"{method}_converged"]))
    return rows


def _panel(ax: Axes, table: pd.DataFrame, name: str, options: Options) -> None:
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


def _figures(finished: Finished) -> Figures:
    summary, options = finished.summary, finished.options
    figures = {}
    for stem, name, title in (
        ("efficiency", "ascov_norm", "Spectral norm of the covariance of √n × direction"),
        ("efficiency-tail", "tail_variance", "Mean variance of √n × a tail coordinate"),
    ):
        sizes, degrees = sorted(set(summary["p"])), sorted(set(summary["df"]))
        figure, axes = panels.grid(len(sizes), len(degrees), f"{title} (lower is better)", 1.9)
        for (p, df), table in summary.groupby(["p", "df"]):
            ax = axes[sizes.index(p), degrees.index(df)]
            _panel(ax, table, name, options)
            ax.set(xlabel=options.lambda_label, ylabel=f"p = {p}")
            ax.label_outer()
            axes[0, degrees.index(df)].set_title(f"ν = {df:g}" if df < np.inf else "normal")
        panels.legend(figure, 3)
        figures[stem] = figure
    return figures


STUDY = Study(
    title="Figure 4: efficiency against PCA",
    grid={
        "p": [3, 5, 10, 50, 100],
        "df": [3, 5, 10],
        "lam": list(range(2, 41)),
        "n": [500, 1000, 10000],
    },
    replicates=1000,
    sampler=_sampler,
    dataset=spiked,
    statistic=_statistic,
    summarise=_summarise,
    figures=_figures,
)
