"""A solver's path, for convergence plots."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jspca._core import formulas
from jspca._core.inputs import Input, as_data, as_shaped, as_weights, mean_one, require_valid
from jspca._core.solution import Solution
from jspca._core.solve import run_method, solve_checked, stopping_rule

_run = jax.jit(run_method, static_argnums=(0, 4))


class History(NamedTuple):
    """The start and every step of a fit: k rows in all.

    Attributes
    ----------
    v : (k, p)
        The iterates, before any change of sign. A rejected step repeats its row.
    objective : (k,)
    residual : (k,)
    solution : Solution
    """

    v: np.ndarray
    objective: np.ndarray
    residual: np.ndarray
    solution: Solution


@jax.jit
def _along(path: Array, x: Array, weights: Array | None) -> tuple[Array, Array]:
    weights = mean_one(weights)
    return lax.map(
        lambda v: (formulas.objective(v, x, weights), formulas.residual(v, x, weights)), path
    )


def history(
    x: Input,
    *,
    weights: Input | None = None,
    method: str = "accelerated",
    init: Input | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> History:
    """Fit x (n, p) as `solve` does, and return the path as NumPy arrays. Not for use in `jit`.

    Algorithm 1's path ends with its search along the ray. Below the threshold, the other
    methods need no steps, and their path is the origin alone.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(200, 3)) * [4, 1, 1]
    >>> path = jspca.history(x, method="weiszfeld")
    >>> bool(path.objective[-1] < path.objective[0])
    True
    """
    x = as_data(x)
    weights = as_weights(weights, x)
    init = None if init is None else as_shaped(init, "init", x, x.shape[1:])
    stopping = stopping_rule(method, x.dtype, tol, max_iter)
    solution = solve_checked(method, x, weights, init, stopping)
    if np.isnan(solution.scale):
        require_valid(solution.v, solution.status)
    capacity = max(64, 2 ** (int(solution.n_iter) + 2).bit_length())
    path = np.array(_run(method, (x, weights), init, stopping, capacity)[1])
    count = int(np.isfinite(path).all(axis=1).sum())
    if method == "weiszfeld" or count == 0:
        backwards = count and path[count - 1] @ np.asarray(solution.direction) < 0
        path[count] = np.asarray(solution.v) * (-1 if backwards else 1)
        count += 1
    objective, residual = (np.asarray(a)[:count] for a in _along(path, x, weights))
    return History(path[:count], objective, residual, solution)
