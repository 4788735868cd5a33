"""The studies on three independent margins: the threshold, and the second component."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspca import theory
from jspca._core.numerics import dot, epsilon, inner
from jspca._simulation.design import Cell, Results, Value
from jspca._simulation.samplers import MARGINS, independent
from jspca._simulation.studies.study import Options, Row, Study, counts, mean, quantile

_THETAS: list[Value] = [round(float(theta), 12) for theta in np.linspace(1, 3, 20)]
_MARGINS: dict[Value, float] = {name: code for code, name in enumerate(MARGINS)}
# The second variance is θ to this power.
_COVARIANCES: dict[Value, float] = {"spiked": 0, "graded": 1}


def _sampler(key: Array, n: int, margins: Array) -> Array:
    draws = [lambda name=name: independent(key, n, np.ones(3), name) for name in MARGINS]
    return jax.lax.switch(jnp.asarray(margins, jnp.int32), draws)


def _dataset(options: Options, z: Any, theta: Any, covariance: Any = 1) -> Array:
    return z * jnp.array([theta, theta ** (covariance / 2), 1])


def _first(options: Options, z: Array, theta: Array, covariance: Array) -> dict[str, Array]:
    fit = options.fit(_dataset(options, z, theta, covariance))
    return {"v": fit.v, "status": fit.status.astype(jnp.int8), "converged": fit.converged}


def _summarise_first(options: Options, cell: Cell, results: Results) -> list[Row]:
    v = results["v"]
    elliptical = cell["covariance"] == "spiked" and cell["margins"] == "normal"
    row = mean("mean_abs_v1", np.abs(v[:, 0])) | mean("mean_tail_norm", np.hypot(*v[:, 1:].T))
    row |= mean("identified", np.linalg.norm(v, axis=1) > 0)
    row["psi"] = theory.population(cell["theta"], 3).psi if elliptical else np.nan
    return [row | counts(results["converged"])]


def _second(options: Options, z: Array, theta: Array) -> dict[str, Array]:
    def fit_and_project(x: Array, _: None) -> tuple[Array, Any]:
        fit = options.fit(x)
        rest = x - dot(x, fit.direction)[:, None] * fit.direction
        # What is left of a row along the direction is rounding error, with no direction.
        real = inner(rest, rest) > (32 * epsilon(x)) ** 2 * inner(x, x)
        return jnp.where(real[:, None], rest, 0), fit

    _, fits = jax.lax.scan(fit_and_project, _dataset(options, z, theta), length=2)
    return {"v": fits.v[0], "w": fits.v[1], "converged": fits.converged}


def _summarise_second(options: Options, cell: Cell, results: Results) -> list[Row]:
    w = results["w"]
    row: Row = {}
    for name, values in (("abs_w2", np.abs(w[:, 1])), ("other_norm", np.hypot(w[:, 0], w[:, 2]))):
        for prefix, level in (("q25", 0.25), ("median", 0.5), ("q75", 0.75)):
            row |= quantile(f"{prefix}_{name}", values, level)
    return [row | counts(results["converged"])]


THRESHOLD = Study(
    title="Figures 2 and 3: where the component becomes identified",
    grid={
        "covariance": list(_COVARIANCES),
        "margins": list(_MARGINS),
        "n": [100, 200, 400, 800],
        "theta": _THETAS,
    },
    replicates=1000,
    sampler=_sampler,
    dataset=_dataset,
    statistic=_first,
    summarise=_summarise_first,
    codes={"covariance": _COVARIANCES, "margins": _MARGINS},
)

SECOND_COMPONENT = Study(
    title="the second component, by deflation",
    grid={"margins": list(_MARGINS), "n": [20, 80, 320, 1280], "theta": _THETAS},
    replicates=1000,
    sampler=_sampler,
    dataset=_dataset,
    statistic=_second,
    summarise=_summarise_second,
    codes={"margins": _MARGINS},
)
