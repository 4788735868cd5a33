"""The paper's Algorithm 1. The comments give its step numbers."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jspca._arrays.control import when
from jspca._arrays.matrices.dense import Dense
from jspca._arrays.numerics import (
    dot,
    epsilon,
    magnitude,
    norm,
    normalise,
    ratio,
    split_norm,
    touching_radius,
    where,
    wide_radius,
)
from jspca._arrays.spectra import leading_axis
from jspca._arrays.sums import total, weighted_mean
from jspca._arrays.xla.control import varying_like
from jspca._paper.objective import objective_in, pair_up, residual, size_of
from jspca._paper.weiszfeld import weiszfeld_map


class Point(NamedTuple):
    """What Algorithm 1 needs to know at v."""

    v: Array
    value: Array  # f(v)/size_of(v)², since f itself may overflow
    mapped: Array  # T(v), or Tᵢ(v) on a data point
    on_row: Array
    leaving: Array  # whether it is on one at which ‖∇fᵢ‖ − 2‖Xᵢ‖ > 0, by more than rounding


class Iteration(NamedTuple):
    """The state of the while loop."""

    point: Point
    err: Array
    n_iter: Array
    path: Array | None  # room for the iterates, if they are wanted


def pca_direction(x: Array, weights: Array | None) -> Array:
    """Step 1: return the sample covariance matrix's leading eigenvector."""
    if weights is not None:
        x = where(weights[:, None] > 0, x, 0)
    x = x * (1 / magnitude(x.ravel()))
    return leading_axis(x - weighted_mean(x, weights), weights)[1]


def _beside_a_row(v: Array, x: Array, weights: Array | None) -> Point:
    """Evaluate f and T or Tᵢ from each row's own distances to ±v, which cannot cancel."""
    touching = pair_up(v, x).touching(touching_radius(x))
    on_row = jnp.any(touching if weights is None else touching & (weights > 0))
    leaving = on_row & (residual(v, x, weights) > wide_radius(x))
    value = objective_in(size_of(v), v, x, weights)
    return Point(v, value, weiszfeld_map(v, x, weights), on_row, leaving)


def _evaluator(x: Array, weights: Array | None) -> Callable[[Array, Array], Point]:
    """Measure the rows once, so that f and T at any v cost two products with them."""
    signs, (sizes, factors), eps = Dense(normalise(x)).for_passes(), split_norm(x), epsilon(x)
    shares = (jnp.ones_like(sizes) if weights is None else weights) / len(x)

    def at(v: Array, needed: Array) -> Point:
        # In units of ‖v‖, with r = ‖x‖², a = x·v and D = ‖x − v‖‖x + v‖.
        size, length = split_norm(v)
        z = jnp.minimum(sizes * (1 / size) * (factors / length), 1 / eps)
        r, a = z * z, z * signs.times(normalise(v))
        squares = (r + 1) ** 2 - 4 * a * a
        d = jnp.sqrt(jnp.maximum(squares, eps))
        f = total((2 * r + 1 - 4 * a * a) / (d + r), shares)  # mean(D − r)
        t = signs.sum(2 * a / d * z * shares) / total((r + 1) / d, shares)  # the paper's T
        no = jnp.zeros_like(needed)
        point = Point(v, f * length**2, t * length * size, no, no)
        cancels = ~(
            total(1 / where(squares > 64 * eps, squares, eps * eps), shares) < eps**-0.25
        ) | (length == 0)
        return when(needed & cancels, lambda: _beside_a_row(v, x, weights), point)

    return at


def _fall(old: Point, new: Point, unit: Array) -> Array:
    """Return (f(old) − f(new))/unit²."""
    size = size_of(old.v)
    fall = (old.value - new.value * (size_of(new.v) / size) ** 2) * (size / unit) ** 2
    return where(jnp.all(old.v == new.v), 0, fall)


def _best_on_ray(v: Array, x: Array, weights: Array | None) -> Array:
    """Minimise g(λ) = f(λv/‖v‖), which is convex in λ², by bisection on its slope."""
    axis, signs, info = normalise(v), normalise(x), jnp.finfo(x.dtype)
    cosines = dot(signs, axis)
    sines = norm(signs - cosines[:, None] * axis) ** 2
    lengths = jnp.minimum(norm(x / 4), float(info.max) / 4)  # quarters cannot overflow

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        z = jnp.minimum(lengths * (1 / middle), 1 / epsilon(x))
        gap, aside = (1 - z) * (1 + z), z * z * sines
        falling = total(ratio(gap + 2 * aside, jnp.sqrt(gap**2 + 4 * aside)), weights) < 0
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

    at = _evaluator(x, weights)

    def running(state: Iteration) -> Array:  # 3
        return (state.err > delta) & (state.n_iter < max_iter)

    def step(state: Iteration) -> Iteration:
        old = state.point
        new = at(old.mapped, running(state))  # 5 and 8: T(v), or Tᵢ(v) on a data point
        err = _fall(old, new, unit)  # 6 and 10
        err = where(old.leaving & (err > 0), jnp.inf, err)  # 11 and 12
        path = (
            None if state.path is None else state.path.at[state.n_iter + 1].set(new.v, mode="drop")
        )
        return Iteration(new, err, state.n_iter + 1, path)  # 15

    path = None if path is None else path.at[0].set(start)
    first = Iteration(
        at(start, max_iter >= 0), jnp.asarray(jnp.inf, x.dtype), jnp.int32(0), path
    )  # 2
    last = lax.while_loop(running, step, varying_like(first, x))

    v = last.point.v
    searching = jnp.any(v != 0) & ~last.point.on_row  # 17 and 19
    return when(searching, lambda: _best_on_ray(v, x, weights), v), last  # 20 to 24
