"""Fit one data set."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspca._arrays.inputs import (
    Input,
    as_count,
    as_data,
    as_shaped,
    as_weights,
    input_status,
    is_traced,
    mean_one,
)
from jspca._arrays.numerics import inner, where
from jspca._arrays.status import Status
from jspca._arrays.xla.sharding import with_automatic_axes
from jspca._core.derivatives import Data, solution_tangent
from jspca._core.lbfgs import lbfgs
from jspca._core.solution import Solution
from jspca._core.weiszfeld import algorithm_one
from jspca._solver.accelerated import accelerated
from jspca._solver.descent import rounding_floor
from jspca._solver.outcome import Fit, Stopping
from jspca._solver.rows import Rows, prepare

METHODS: dict[str, Callable[[Rows, Array | None, Stopping, int | None], Fit]] = {
    "accelerated": accelerated,
    "weiszfeld": algorithm_one,
    "lbfgs": lbfgs,
}


def stopping_rule(method: str, dtype: Any, tol: Any, max_iter: Any) -> Stopping:
    """Check a caller's options and fill in the defaults."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    double = dtype == np.float64
    automatic = tol is None
    if automatic and method == "weiszfeld":
        tol = 1e-15 if double else 1e-8
    elif automatic:
        tol = 1e-10 if double else 1e-5
    elif not is_traced(tol) and not _is_tolerance(tol):
        raise ValueError(f"tol must be a finite number that is not negative, not {tol!r}")
    if max_iter is None:
        max_iter = 100_000 if method == "weiszfeld" else 1000
    elif not is_traced(max_iter):
        max_iter = min(as_count(max_iter, "max_iter", 0), 2**31 - 2)
    # NumPy scalars reach a compiled function without a dispatch of their own.
    xp: Any = jnp if is_traced(tol, max_iter) else np
    return Stopping(
        xp.asarray(tol, dtype),
        xp.asarray(rounding_floor(dtype) if automatic else tol, dtype),
        xp.asarray(max_iter, np.int32),
        xp.asarray(automatic),
    )


def _is_tolerance(value: Any) -> bool:
    try:
        return bool(math.isfinite(value) and value >= 0)
    except TypeError:
        return False


def run_method(
    method: str, data: Data, init: Array | None, stopping: Stopping, capacity: int | None = None
) -> tuple[Solution, Array | None]:
    """Fit checked arrays. With a `capacity`, also return that many iterates."""
    x, weights = data
    rows = prepare(x, mean_one(weights))
    fault = input_status(weights, where(rows.finite, 0 * rows.unit, jnp.nan), init)
    valid = fault == 0
    stopping = stopping._replace(max_iter=where(valid, stopping.max_iter, -1))
    fit = METHODS[method](rows, init, stopping, capacity)

    sign = jnp.sign(fit.direction[jnp.argmax(jnp.abs(fit.direction))])
    mask = where(valid, jnp.ones_like(sign), jnp.nan)
    identified = valid & jnp.any(fit.v != 0)
    status = where(valid, fit.status, fault)
    solution = Solution(
        v=where(identified, fit.v * sign, 0) * mask,
        direction=fit.direction * sign * mask,
        scale=inner(fit.v, fit.direction) * mask,
        identified=identified,
        objective=fit.objective * mask,
        residual=fit.residual * mask,
        n_iter=fit.n_iter,
        status=status,
        converged=status == int(Status.CONVERGED),
    )
    return solution, fit.path


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(method: str, data: Data, init: Array | None, stopping: Stopping) -> Solution:
    return run_method(method, data, init, stopping)[0]


@_differentiable.defjvp
def _differentiate(method: str, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    solution = _differentiable(method, *primals)
    return solution, solution_tangent(solution, primals[0], tangents[0])


@functools.partial(jax.jit, static_argnums=0)
def solve_checked(
    method: str, x: Array, weights: Array | None, init: Array | None, stopping: Stopping
) -> Solution:
    """Fit checked arrays, differentiably."""
    fit = with_automatic_axes(functools.partial(_differentiable, method), x)
    return fit((x, weights), lax.stop_gradient(init), stopping)


def solve(
    x: Input,
    *,
    weights: Input | None = None,
    method: str = "accelerated",
    init: Input | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """Minimise f(v) = mean(‖x − v‖‖x + v‖ − ‖x‖²).

    Works under `jit` and `vmap`, and can be differentiated in `x` and `weights`.

    Parameters
    ----------
    x : (n, p)
        Centred data, one observation a row. The result follows its dtype.
    weights : (n,), optional
        Row weights. A whole number acts as that many copies of its row.
    method : {"accelerated", "weiszfeld", "lbfgs"}
        The default solver, the paper's Algorithm 1, or optax on the autodiff gradient.
    init : (p,), optional
        A start. Algorithm 1 always takes it. The other methods take it if f falls along its
        ray, and otherwise use the sign covariance's leading eigenvector.
    tol : float, optional
        The residual to reach. The default is 1e-10 in float64 and 1e-5 in float32, or up to
        4√ε if rounding stops progress first. For "weiszfeld" it is the paper's Δ, an absolute
        fall in f; by default Δ and the start's length follow the data's units.
    max_iter : int, optional
        The step limit: 1000, or 100,000 for "weiszfeld".

    Returns
    -------
    Solution
        NaN, infinity or a negative weight is reported in its `status`, and raises nothing.

    Examples
    --------
    >>> fit = jspca.solve([[1.0], [-2.0], [50.0]])  # one column: the median absolute value
    >>> float(fit.scale), bool(fit.converged)
    (2.0, True)
    """
    x = as_data(x)
    stopping = stopping_rule(method, x.dtype, tol, max_iter)
    init = None if init is None else as_shaped(init, "init", x, x.shape[1:])
    return solve_checked(method, x, as_weights(weights, x), init, stopping)
