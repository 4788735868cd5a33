"""The paper's Algorithm 1. The comments give its step numbers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jspca._arrays.control import when
from jspca._arrays.numerics import (
    dot,
    epsilon,
    magnitude,
    norm,
    normalise,
    touching_radius,
    weighted_mean,
    where,
    wide_radius,
)
from jspca._arrays.spectra import leading_axis
from jspca._arrays.xla.control import varying_like
from jspca._paper.objective import half_scores, objective_in, pair_up, residual, size_of
from jspca._paper.weiszfeld import weiszfeld_map


class Iteration(NamedTuple):
    """The state of the while loop."""

    v: Array
    err: Array
    n_iter: Array
    path: Array | None  # room for the iterates, if they are wanted


def pca_direction(x: Array, weights: Array | None) -> Array:
    """Step 1: return the sample covariance matrix's leading eigenvector."""
    if weights is not None:
        x = where(weights[:, None] > 0, x, 0)
    x = x * (1 / magnitude(x.ravel()))
    return leading_axis(x - weighted_mean(x, weights), weights)[1]


def _on_data_point(v: Array, x: Array, weights: Array | None) -> Array:
    touching = pair_up(v, x).touching(touching_radius(x))
    return jnp.any(touching if weights is None else touching & (weights > 0))


def _leaves_data_point(v: Array, x: Array, weights: Array | None) -> Array:
    """Say whether v is a data point at which ‖∇fᵢ‖ − 2‖Xᵢ‖ > 0, by more than rounding."""
    on_point = _on_data_point(v, x, weights)
    return when(on_point, lambda: residual(v, x, weights) > wide_radius(x), on_point)


def _fall(old: Array, new: Array, x: Array, weights: Array | None, unit: Array) -> Array:
    """Return (f(old) − f(new))/unit², though f itself may overflow."""
    size = size_of(old)
    fall = objective_in(size, old, x, weights) - objective_in(size, new, x, weights)
    return where(jnp.all(old == new), 0, fall * (size / unit) ** 2)


def _best_on_ray(v: Array, x: Array, weights: Array | None) -> Array:
    """Minimise g(λ) = f(λv/‖v‖), which is convex in λ², by bisection on its slope."""
    # On the ray, a row matters only by its length and its angle, so two columns hold it.
    axis, signs, info = normalise(v), normalise(x), jnp.finfo(x.dtype)
    cosines = dot(signs, axis)
    lengths = jnp.minimum(norm(x / 4), float(info.max) / 4)
    plane = lengths[:, None] * jnp.stack([cosines, norm(signs - cosines[:, None] * axis)], axis=1)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        scores, _ = half_scores(middle, jnp.stack([middle, 0 * middle]), plane, 0)
        falling = weighted_mean(scores[:, 0], weights) < 0
        return where(falling, middle, low), where(falling, high, middle)

    high = jnp.minimum(64 * jnp.max(lengths), float(info.max) / 4)
    _, length = lax.fori_loop(0, info.bits, halve, (0 * high + 16 * float(info.tiny), high))
    falls_from_origin = weighted_mean(cosines**2, weights) > 0.5 + 8 * epsilon(x)
    return where(falls_from_origin, 4 * length * axis, 0)


def algorithm_one(
    x: Array,
    weights: Array | None,
    start: Array,
    delta: Array,
    unit: Array,
    max_iter: Array,
    path: Array | None = None,
) -> tuple[Array, Iteration]:
    """Return the estimate and the loop's last state. Δ is `delta`, in the square of `unit`."""

    def running(state: Iteration) -> Array:  # 3
        return (state.err > delta) & (state.n_iter < max_iter)

    def step(state: Iteration) -> Iteration:
        new = weiszfeld_map(state.v, x, weights)  # 5 and 8: T, or Tᵢ on a data point
        err = _fall(state.v, new, x, weights, unit)  # 6 and 10
        err = where(_leaves_data_point(state.v, x, weights) & (err > 0), jnp.inf, err)  # 11, 12
        path = None if state.path is None else state.path.at[state.n_iter + 1].set(new, mode="drop")
        return Iteration(new, err, state.n_iter + 1, path)  # 15

    path = None if path is None else path.at[0].set(start)
    first = Iteration(start, jnp.asarray(jnp.inf, x.dtype), jnp.int32(0), path)  # 2
    last = lax.while_loop(running, step, varying_like(first, x))

    searching = jnp.any(last.v != 0) & ~_on_data_point(last.v, x, weights)  # 17 and 19
    return when(searching, lambda: _best_on_ray(last.v, x, weights), last.v), last  # 20 to 24
