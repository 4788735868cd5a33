"""How much Algorithm 1's direction depends on its start."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspca._core.numerics import dot, normalise
from jspca._core.solve import solve
from jspca._core.weiszfeld import pca_direction
from jspca._simulation.design import Cell, Results
from jspca._simulation.samplers import elliptical
from jspca._simulation.studies.study import (
    Options,
    Row,
    Study,
    counts,
    mean,
    spiked,
    standard_error,
)

_RANDOM_STARTS = 25
_DELTA = 1e-10


def _sampler(key: Array, n: int, p: int, df: float | None) -> tuple[Array, Array]:
    data_key, start_key = jax.random.split(key)
    starts = normalise(jax.random.normal(start_key, (_RANDOM_STARTS, p)))
    return elliptical(data_key, n, p, df=df), starts


def _statistic(options: Options, sample: tuple[Array, Array], lam: Array) -> dict[str, Array]:
    x = spiked(options, sample, lam)
    starts = jnp.vstack([pca_direction(x, None), sample[1]])
    fits = jax.vmap(lambda start: solve(x, method="weiszfeld", init=start, tol=_DELTA))(starts)
    products = jnp.abs(dot(fits.direction, fits.direction.T))[np.triu_indices(len(starts), 1)]
    return {
        "mean": products.mean(),
        "variance": products.var(),
        "least": products.min(),
        "converged": fits.converged,
    }


def _summarise(options: Options, cell: Cell, results: Results) -> list[Row]:
    """Pool the inner products of every pair of starts in every sample."""
    squares = results["variance"] + (results["mean"] - results["mean"].mean()) ** 2
    sd = np.sqrt(squares.mean())
    row = mean("mean_abs_inner", results["mean"])
    row |= {"sd_abs_inner": sd, "sd_abs_inner_se": standard_error(squares) / (2 * sd) if sd else 0}
    return [row | {"min_abs_inner": results["least"].min()} | counts(results["converged"])]


STUDY = Study(
    title="Algorithm 1 from 26 starts",
    grid={"p": [3, 10, 50], "df": [5], "lam": [2, 5, 10, 25, 40], "n": [500, 1000]},
    replicates=100,
    sampler=_sampler,
    dataset=spiked,
    statistic=_statistic,
    summarise=_summarise,
    method="weiszfeld",
)
